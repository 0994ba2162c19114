"""A run from end to end: its inputs, its folder, its checkpoints and its results."""
