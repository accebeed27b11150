"""Loops that Numba compiles, each beside the NumPy formula that it must equal."""
