"""The stages of a prediction, what is saved of them, and their export."""
