"""Fully reversible multilevel networks with symmetric block-low-rank layers."""
