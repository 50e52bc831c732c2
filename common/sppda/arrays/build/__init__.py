"""Constructions: the families, the paper's product and schemes, and new arrays from old."""
