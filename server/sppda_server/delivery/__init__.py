"""Rounds: the nodes that they go to, when they start, and how they are sent and counted."""
