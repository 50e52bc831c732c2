"""Messages, framing, authentication and transports. Private."""
