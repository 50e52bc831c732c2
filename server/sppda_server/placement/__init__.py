"""Filling the caches, and keeping them as the library is."""
