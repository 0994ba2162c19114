"""What builds the site from `docs/`."""
