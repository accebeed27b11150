"""Slurm jobs that were submitted by version 0.1.0 name their entry point in this package."""
