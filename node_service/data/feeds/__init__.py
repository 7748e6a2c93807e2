"""Users' files and live feeds, turned into rows."""
