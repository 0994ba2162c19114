"""Launchers of the commands for a checkout, and the benchmarks."""
