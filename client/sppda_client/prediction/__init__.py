"""Guesses what the readers of one user daemon will ask for next. No socket, clock or disk."""
