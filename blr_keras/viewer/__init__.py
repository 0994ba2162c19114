"""The napari front end. Only `panel/` and `window.py` import napari or Qt."""
