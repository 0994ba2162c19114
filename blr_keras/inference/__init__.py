"""Using a trained model: loading, prediction and export."""
