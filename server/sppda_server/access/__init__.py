"""The tokens of single nodes, and the tickets by which nodes know each other on a site."""
