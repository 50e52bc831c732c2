"""`sppda replay`: what a trace would have cost, beside ordinary caches."""
