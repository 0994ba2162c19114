"""The step loop, with its loss, optimizer, callbacks and devices."""
