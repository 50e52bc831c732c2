"""Bounds on the rate that any array, or any scheme, can reach."""
