"""Two- and three-point correlation functions for nbodykit, without counting pairs.

The method is that of Yue et al. 2024, which builds on Feng 2007. The names in ``__all__`` are the
public interface; modules and attributes that start with an underscore are internal.
"""

from ._checks import ResolutionWarning
from .algorithms import FilteredCorrelation, TriSphere3PCF
from .mesh import DaubechiesMesh
from .windows import (
    Gaussian,
    GaussianShell,
    RadialWindow,
    Shell,
    SmoothedShell,
    Sphere,
    ThinShell,
    TopHat,
)

__all__ = [
    "DaubechiesMesh",
    "FilteredCorrelation",
    "Gaussian",
    "GaussianShell",
    "RadialWindow",
    "ResolutionWarning",
    "Shell",
    "SmoothedShell",
    "Sphere",
    "ThinShell",
    "TopHat",
    "TriSphere3PCF",
]
