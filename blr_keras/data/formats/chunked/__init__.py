"""Containers of chunked arrays, which are read and written a few slices at a time."""
