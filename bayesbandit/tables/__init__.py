"""Users' files and data frames, turned into clean columns."""
