"""`sppda demo`."""
