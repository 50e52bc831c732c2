"""Traffic as people really have it, folders and video players, and its baselines."""
