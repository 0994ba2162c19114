"""What file names, headers and side files say about the axes and the spacing of images."""
