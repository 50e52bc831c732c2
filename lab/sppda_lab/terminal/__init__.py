"""Notes, tables and progress bars, which every layer of the lab may print."""
