"""The connected objects in masks: finding them, measuring them, and their surfaces as meshes."""
