"""The wire meter: real deliveries, their baselines, and reports of them."""
