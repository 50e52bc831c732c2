"""The server and the relay. Private: use the `sppda` command."""
