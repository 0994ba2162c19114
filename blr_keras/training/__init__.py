"""Fitting a Segmenter to a few labelled slices: the recipe, and the loop that follows it."""
