"""From people's moves between states to the posterior of their transitions."""
