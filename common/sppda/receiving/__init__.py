"""Receiving rounds from a shared path, a relay or a multicast group. Private."""
