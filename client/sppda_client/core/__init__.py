"""The user: its demands, its calls to the helper and the server, and decoding."""
