"""The estimators."""

from ._correlation import FilteredCorrelation
from ._trisphere import TriSphere3PCF

__all__ = ["FilteredCorrelation", "TriSphere3PCF"]
