"""A whole network of real daemons on this machine, and a verified delivery on it."""
