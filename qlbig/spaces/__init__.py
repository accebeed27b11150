"""The ways to compute M and N."""
