"""The user daemon, its HTTP gateway and `get`. Private: use the `sppda` command."""
