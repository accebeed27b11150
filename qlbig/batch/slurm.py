"""The name under which queued and requeued jobs find what they run."""

from qlbig.sweep.slurm import Element as Element
