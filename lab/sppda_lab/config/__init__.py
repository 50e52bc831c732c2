"""What people write down: schemes, sizes, deployments and network files."""
