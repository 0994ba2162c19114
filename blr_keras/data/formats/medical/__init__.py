"""Formats whose voxels have a place in a patient or a scanner."""
