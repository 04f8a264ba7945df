"""Reference cells, refinement, hierarchies and load balance."""
