"""Putting a restless fit to work: what `next`, agents and comparisons start from."""
