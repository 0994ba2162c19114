"""Projects on disk: their images, finding them again, and exporting from them."""
