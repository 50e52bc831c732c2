"""The server daemon. Private: use the `sppda` command."""
