"""Fewer labels for the same stars, by graph colouring."""
