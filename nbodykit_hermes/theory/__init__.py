"""Predictions that carry the same windows and filters as the measurements.

`power` is any callable P(k): nbodykit's ``LinearPower``, ``HalofitPower`` or ``ZeldovichPower``, or
a spline of a table.
"""

from ._cells import cell_skewness, cell_variance
from ._correlation import correlation
from ._three_point import three_point, three_point_poles

__all__ = ["cell_skewness", "cell_variance", "correlation", "three_point", "three_point_poles"]
