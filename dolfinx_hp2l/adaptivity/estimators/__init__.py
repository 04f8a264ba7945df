"""Error functions from a problem posed again at higher degrees."""
