"""The helper daemon. Private: use the `sppda` command."""
