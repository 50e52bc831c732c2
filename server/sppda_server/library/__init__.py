"""The files that are served: the folder on disk, its stored index and its live catalogue."""
