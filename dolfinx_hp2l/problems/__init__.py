"""`attach`, and the problem classes."""
