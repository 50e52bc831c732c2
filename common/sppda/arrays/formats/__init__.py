"""Arrays as text and files, read and written."""
