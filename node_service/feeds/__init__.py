"""Users' files, turned into rows."""
