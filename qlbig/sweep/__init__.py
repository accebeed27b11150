"""Parameter sweeps, in local processes or on Slurm."""
