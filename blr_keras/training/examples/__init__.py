"""What a network is shown in training."""
