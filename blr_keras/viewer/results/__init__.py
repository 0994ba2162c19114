"""What a run has found in an image, and the last touches that the user gives to that."""
