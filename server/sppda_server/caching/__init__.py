"""What each cache should hold, and what it lacks. No I/O: time is an argument."""
