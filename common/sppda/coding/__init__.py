"""Stripes, round plans, encoding and decoding: numpy, no I/O. Private."""
