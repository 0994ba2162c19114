"""The commands: each module holds one command's flags and a short `main`."""
