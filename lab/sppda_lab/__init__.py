"""The command line, local clusters, measurement and reports. Private."""
