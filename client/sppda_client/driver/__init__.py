"""Runs the core on asyncio: the connection, the caches, the helper, and HTTP to the server."""
