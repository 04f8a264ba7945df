"""Element matrices from forms, at a uniform or a variable degree."""
