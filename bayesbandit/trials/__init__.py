"""Trials in which people were randomised between whole policies."""
