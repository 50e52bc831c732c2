"""Which round goes next. No I/O: time is an argument."""
