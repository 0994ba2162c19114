"""Keras layers: weights, validation and configuration around the operations in `ops`."""
