"""Draw the manual's pictures of windows, filters and wavelets, into docs/figures."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy
import pywt
from matplotlib.figure import Figure

from nbodykit_hermes import Gaussian, GaussianShell, Shell, SmoothedShell, Sphere, ThinShell, TopHat

FOLDER = Path(__file__).resolve().parents[1] / "docs" / "figures"


def new_figure(columns: int, height: float = 3.2, **options: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(9, height), layout="constrained")
    return figure, figure.subplots(1, columns, **options)


def both_spaces(shapes: dict[str, Any], farthest: float, highest: float) -> Figure:
    """Each shape's weight by distance, and its transform."""
    figure, (real, fourier) = new_figure(2)
    s, k = numpy.linspace(0, farthest, 2000), numpy.linspace(0, highest, 1000)
    for label, shape in shapes.items():
        (line,) = fourier.plot(k, shape.fourier(k).ravel(), label=label)
        if isinstance(shape, ThinShell):
            real.axvline(shape.r[0], color=line.get_color())
        else:
            real.plot(s, 4 * numpy.pi * s**2 * shape.profile(s).ravel(), color=line.get_color())
    real.set(xlabel="$s$", ylabel=r"$4 \pi s^2 W(s)$", title="Real space")
    fourier.set(xlabel="$k$", ylabel="$W(k)$", title="Fourier space")
    fourier.legend()
    return figure


def radial_windows() -> Figure:
    windows = {
        "ThinShell(20)": ThinShell(20),
        "Shell(16, 24)": Shell(16, 24),
        "Sphere(20)": Sphere(20),
        "GaussianShell(20, 4)": GaussianShell(20, 4),
        "SmoothedShell(20, 4)": SmoothedShell(20, 4),
    }
    return both_spaces(windows, 40, 0.8)


def filters() -> Figure:
    return both_spaces({"TopHat(5)": TopHat(5), "Gaussian(3.2)": Gaussian(3.2)}, 14, 2.5)


def axial_windows() -> Figure:
    """A cut through the line of sight, which is vertical."""
    figure, axes = new_figure(4, 2.7, sharey=True)
    ring, disk, shell, cylinder = axes
    ring.plot([-1, -1, 1, 1], [-1, 1, -1, 1], "o")
    disk.hlines([-1, 1], -1, 1, linewidth=3)
    shell.vlines([-1, 1], -1, 1, linewidth=3)
    cylinder.fill_between([-1, 1], -1, 1, alpha=0.7)
    for ax, name in zip(axes, ["Ring", "Disk", "CylinderShell", "Cylinder"], strict=True):
        ax.axvline(0, color="0.5", linestyle=":")
        ax.plot(0, 0, "k+")
        ax.set(xlim=(-1.6, 1.6), ylim=(-1.6, 1.6), title=f"{name}(rp, pi)")
        ax.set_xticks([-1, 0, 1], ["rp", "0", "rp"])
        ax.set_yticks([-1, 0, 1], ["-pi", "0", "pi"])
    ring.set_ylabel("along the line of sight")
    figure.supxlabel("across the line of sight", size="medium")
    return figure


def wavelets() -> Figure:
    figure, (real, fourier) = new_figure(2)
    k = numpy.linspace(0, 2, 200)
    for name in ("db1", "db2", "db4", "db10"):
        phi, _, x = pywt.Wavelet(name).wavefun(level=8)
        real.plot(x - x @ phi / phi.sum(), phi)
        transform = numpy.exp(1j * numpy.pi * numpy.outer(k, x)) @ phi / phi.sum()
        fourier.plot(k, abs(transform) ** 2, label=name)
    real.set(xlim=(-3, 5), xlabel="$x$ in cells", ylabel=r"$\phi(x)$", title="Scaling function")
    fourier.set(xlabel="$k$ over the Nyquist wavenumber", ylabel=r"$|\phi(k)|^2$")
    fourier.set_title("Power that is kept, along one axis")
    fourier.legend()
    return figure


if __name__ == "__main__":
    for draw in (radial_windows, axial_windows, filters, wavelets):
        draw().savefig(FOLDER / f"{draw.__name__}.png", dpi=90)
