"""Stripes, round plans, encoding and decoding: numpy, no I/O. `sppda` exports a few names."""
