"""Pictures of a solve or a reduction. They need matplotlib: `pip install "qlbig[plot]"`.

Each function draws on the `ax` that it is given, or on a new pyplot figure, and returns it. Lines differ in dash and
marker as well as colour, so that they survive greyscale print.
"""

from qlbig.plot.crossings import roots
from qlbig.plot.panels import residual, sigma, singular_values
from qlbig.plot.reduction import hankel
from qlbig.plot.sheet import overview

__all__ = ["hankel", "overview", "residual", "roots", "sigma", "singular_values"]
