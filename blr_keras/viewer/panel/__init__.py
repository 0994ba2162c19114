"""The widgets and the napari layers, which only show a `Workbench` and call it."""
