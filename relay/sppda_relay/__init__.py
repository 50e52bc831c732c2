"""The relay daemon. Private: use the `sppda` command."""
