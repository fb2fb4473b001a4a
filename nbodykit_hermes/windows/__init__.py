"""Filters and windows: pure mathematics, with no mesh and no MPI."""

from ._custom import RadialWindow
from ._filters import Gaussian, TopHat
from ._radial import GaussianShell, Shell, SmoothedShell, Sphere, ThinShell

__all__ = [
    "Gaussian",
    "GaussianShell",
    "RadialWindow",
    "Shell",
    "SmoothedShell",
    "Sphere",
    "ThinShell",
    "TopHat",
]
