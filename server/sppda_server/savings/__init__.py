"""Bytes served and bytes on the link, for each site and each day, kept across restarts."""
