"""Two- and three-point correlation functions for nbodykit, without counting pairs.

The method is that of Yue et al. 2024, which builds on Feng 2007. The names in ``__all__`` are the
public interface; modules and attributes that start with an underscore are internal.
"""

from . import theory
from ._checks import ResolutionWarning
from .algorithms import (
    CountsInCells,
    FilteredCorrelation,
    Multipole3PCF,
    Multipole4PCF,
    TriSphere3PCF,
)
from .analysis import BiasFit, Ensemble, fit_bias, linear_bias
from .catalog._byte_order import repair_byte_order
from .mesh import DaubechiesMesh
from .windows import (
    Cylinder,
    CylinderShell,
    Disk,
    Gaussian,
    GaussianShell,
    RadialWindow,
    Ring,
    Shell,
    SmoothedShell,
    Sphere,
    ThinShell,
    TopHat,
)

__all__ = [
    "BiasFit",
    "CountsInCells",
    "Cylinder",
    "CylinderShell",
    "DaubechiesMesh",
    "Disk",
    "Ensemble",
    "FilteredCorrelation",
    "Gaussian",
    "GaussianShell",
    "Multipole3PCF",
    "Multipole4PCF",
    "RadialWindow",
    "ResolutionWarning",
    "Ring",
    "Shell",
    "SmoothedShell",
    "Sphere",
    "ThinShell",
    "TopHat",
    "TriSphere3PCF",
    "fit_bias",
    "linear_bias",
    "repair_byte_order",
    "theory",
]
