"""What the server sends, when, and by which path."""
