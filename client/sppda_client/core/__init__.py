"""What a user wants, and when. Events come in and actions go out: no socket, clock or disk."""
