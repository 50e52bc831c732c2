"""What every daemon shares: serving HTTP, dialling the server, keeping a cache. Private."""
