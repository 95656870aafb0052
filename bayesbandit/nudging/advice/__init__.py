"""What a fit of decay curves says, in tables and in words."""
