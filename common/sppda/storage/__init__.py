"""State folders, the cache store and atomic writes. Private."""
