"""Stateless mathematics on tensors: level changes, convolutions, the leapfrog, its gradient."""
