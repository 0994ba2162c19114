"""Drawing the random patches that a network trains on."""
