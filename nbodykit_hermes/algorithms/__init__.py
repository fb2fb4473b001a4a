"""The public classes, each of which measures one statistic and holds its result."""

from ._cells import CountsInCells
from ._correlation import FilteredCorrelation
from ._multipoles import Multipole3PCF
from ._trisphere import TriSphere3PCF

__all__ = ["CountsInCells", "FilteredCorrelation", "Multipole3PCF", "TriSphere3PCF"]
