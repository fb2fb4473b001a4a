"""How is the density in spheres distributed, and how near is that to a log-normal?"""

from __future__ import annotations

import math
from typing import Any

import numpy
from nbodykit.cosmology import LinearPower, Planck15
from scipy.stats import lognorm
from support.figures import panels, say, write
from support.lognormal import BIAS, halos, parse_flags

from nbodykit_hermes import CountsInCells, TopHat

RADII = 20, 28, 40  # in Mpc/h; the smallest sphere holds 13 halos


def log_normal(pdf: Any, variance: float) -> Any:
    """A table like `pdf`, for the log-normal distribution of mean 1 and this variance."""
    model, edges = pdf.copy(), pdf.edges["density"]
    cdf = lognorm.cdf(edges, math.sqrt(math.log1p(variance)), scale=(1 + variance) ** -0.5)
    model["pdf"] = numpy.diff(cdf) / numpy.diff(edges)
    return model


def main() -> None:
    options = parse_flags(__doc__, "density_pdf.png")
    power = LinearPower(Planck15, 0, transfer="EisensteinHu")
    cat = halos(power, options).persist(["Position"])

    figure, (axes,) = panels(1, len(RADII), sharey=True)
    names = "R", "count", "raw variance", "variance", "linear", "S3", "log-normal S3"
    say("".join(f"{name:>14}" for name in names))
    for radius, ax in zip(RADII, axes, strict=True):
        # Bins that hold whole numbers of halos, so that literal counts would fill them evenly.
        mean = cat.csize * 4 / 3 * math.pi * (radius / options.BoxSize) ** 3
        edges = numpy.arange(-0.5, 4 * mean, round(mean / 10) or 1) / mean
        cells = CountsInCells(cat, TopHat(radius), options.Nmesh, edges=edges)

        raw, linear = cells.moments["raw_cumulant"][1], cells.predict(power, BIAS)["cumulant"][1]
        row = radius, mean, raw, cells.variance, linear, cells.S3, 3 + cells.variance
        say("".join(f"{each:14.4f}" for each in row))
        models = {
            "log-normal, raw variance": log_normal(cells.pdf, raw),
            "without shot noise": log_normal(cells.pdf, cells.variance),
        }
        cells.plot(ax, models, label="halos")
        ax.set_ylim(1e-4, 30)
        ax.label_outer()
    write(figure, options.output)


if __name__ == "__main__":
    main()
