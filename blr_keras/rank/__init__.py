"""Changing the block rank during training."""
