"""The known problem: exact Whittle indices, the Lagrangian, and an exact solver."""
