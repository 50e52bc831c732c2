"""Which stripes are hot, coded and cold, and under which array. No I/O."""
