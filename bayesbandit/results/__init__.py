"""A fit, its file, and the tables and words that show it."""
