"""Training and prediction in a process of their own, and the results that they leave."""
