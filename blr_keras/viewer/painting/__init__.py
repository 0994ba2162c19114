"""The loop of painting, running and correcting, without any window."""
