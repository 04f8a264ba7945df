"""Messages between ranks: one way to route rows, and one to exchange ghosts."""
