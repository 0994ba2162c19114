"""One training step of the paper's network, as several implementations take it."""
