"""A file for each format, behind `Source` and listed in `registry`."""
