"""One volume that is too large for one device: shards for training, and tiles for prediction."""
