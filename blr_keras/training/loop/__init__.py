"""Taking the steps: loss, optimizer, callbacks and devices."""
