"""Projection onto rational Krylov spaces: bases, poles, the projected equation and its residual."""
