"""What a restless fit says, in tables and in words."""
