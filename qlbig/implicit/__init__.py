"""Equations whose C or D has full rank: X is an operator made of shifted solves, and f(X) is probed."""
