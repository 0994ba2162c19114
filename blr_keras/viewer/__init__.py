"""The napari front end. Nothing outside this folder imports napari or Qt."""
