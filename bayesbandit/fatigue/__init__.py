"""Fatigue that builds with each message and fades with rest: how often to send."""
