"""What every family shares: the protocols, errors, random draws and top-k choice."""
