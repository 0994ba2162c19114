"""From the user's masks to classes on slices: cleaning, numbering, pairing and placing."""
