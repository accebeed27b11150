"""The release, where the layers that write it into files can see it."""

__version__ = "0.2.0"
