"""The methods of the accuracy benchmark."""
