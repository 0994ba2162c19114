"""The segmentation network: its description, its Keras model and its memory plan."""
