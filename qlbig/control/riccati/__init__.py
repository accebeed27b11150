"""The algebraic Riccati equation of regulators and filters."""
