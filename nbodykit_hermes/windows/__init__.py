"""Filters and windows: pure mathematics, with no mesh and no MPI."""

from ._axial import Cylinder, CylinderShell, Disk, Ring
from ._custom import RadialWindow
from ._filters import Gaussian, TopHat
from ._radial import GaussianShell, Shell, SmoothedShell, Sphere, ThinShell

__all__ = [
    "Cylinder",
    "CylinderShell",
    "Disk",
    "Gaussian",
    "GaussianShell",
    "RadialWindow",
    "Ring",
    "Shell",
    "SmoothedShell",
    "Sphere",
    "ThinShell",
    "TopHat",
]
