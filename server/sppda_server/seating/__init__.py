"""Who has which column of the array, as users and helpers come and go. No I/O."""
