"""From a restless log to its moves and its programme's rules."""
