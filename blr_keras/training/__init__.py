"""From labelled slices to trained networks."""
