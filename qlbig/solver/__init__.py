"""From an equation to its results: the plan, the loop, compression and the verdict."""
