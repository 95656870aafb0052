"""Posteriors of curves that update round by round, for the learners."""
