"""What each cache holds and lacks, and when it may be filled. No I/O."""
