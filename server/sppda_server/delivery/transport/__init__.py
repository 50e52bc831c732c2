"""The paths: TCP connections, and a multicast group."""
