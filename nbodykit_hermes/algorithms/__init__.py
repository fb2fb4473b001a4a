"""The public classes, each of which measures one statistic and holds its result."""

from ._cells import CountsInCells
from ._correlation import FilteredCorrelation
from ._four_point import Multipole4PCF
from ._multipoles import Multipole3PCF
from ._trisphere import TriSphere3PCF

__all__ = [
    "CountsInCells",
    "FilteredCorrelation",
    "Multipole3PCF",
    "Multipole4PCF",
    "TriSphere3PCF",
]
