"""Do the quadrupoles of zeta of N-body matter in redshift space follow tree-level theory?

The matter has no bias, so the theory has no free parameter. The FastPM mocks come in pairs of
opposite initial phases, whose mean has none of the Gaussian noise of zeta.
"""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

import numpy
from nbodykit.cosmology import LinearPower
from support.figures import figure_parser, panels, say, write
from support.mocks import CACHE, MovingMatter, cosmology

from nbodykit_hermes import Ensemble, Multipole3PCF

COSMOLOGY = "quijote"
EDGES = numpy.arange(20, 101, 10)
POLES = [(2, 0, 2), (1, 1, 2), (2, 2, 2)]
CUT = 1  # the bin of r12 of the curves


def measure(options: Any, seed: int, inverted: bool) -> Multipole3PCF:
    sizes = options.BoxSize, options.particles, options.steps
    matter = MovingMatter(COSMOLOGY, options.redshift, *sizes, inverted, seed)
    cat = matter.catalog("matter", options.cache)

    # With a simulation of your own, start here.
    cat["Position"] = cat["Position"] + cat["VelocityOffset"] * [0, 0, 1]
    return Multipole3PCF(cat, EDGES, poles=POLES, method="mesh", BoxSize=options.BoxSize)


def parse_flags() -> Any:
    parser = figure_parser(__doc__, "quadrupoles.png")
    parser.add_argument("--BoxSize", type=float, default=768, help="in Mpc/h (default 768)")
    parser.add_argument("--particles", type=int, default=96, help="on a side (default 96)")
    parser.add_argument("--steps", type=int, default=4, help="of FastPM (default 4)")
    parser.add_argument("--redshift", type=float, default=1, help="(default 1)")
    parser.add_argument("--pairs", type=int, default=4, help="of mocks (default 4)")
    parser.add_argument("--cache", type=Path, default=CACHE, help="where mocks are kept")
    options = parser.parse_args()
    if options.pairs < 2:
        parser.error("--pairs must be at least 2, since their scatter gives the errors")
    if min(options.particles, options.steps) < 1 or not 0 <= options.redshift < 9:
        parser.error("--particles and --steps must be at least 1, and --redshift from 0 to below 9")
    if options.BoxSize < 4 * EDGES[-1]:
        parser.error(f"--BoxSize must be at least {4 * EDGES[-1]}, four times the longest side")
    return options


def main() -> None:
    options = parse_flags()
    # The mesh's error is about 2% of zeta, which is far below the scatter of the mocks.
    warnings.filterwarnings("ignore", "cells of")
    pairs = []
    for seed in range(1, options.pairs + 1):  # nbodykit's seed 0 is the same as its seed 1
        result, opposite = (measure(options, seed, inverted) for inverted in (False, True))
        result.poles["zeta"] = (result.poles["zeta"] + opposite.poles["zeta"]) / 2
        pairs.append(result)
    mocks = Ensemble(pairs)

    cosmo = cosmology(COSMOLOGY)
    f = float(cosmo.scale_independent_growth_rate(options.redshift))
    theory = mocks.predict(LinearPower(cosmo, options.redshift), f=f)

    figure, (maps, cuts) = panels(2, len(POLES))
    figure.set_figwidth(14)
    r12 = EDGES[CUT : CUT + 2].mean()
    for pole, above, below in zip(POLES, maps, cuts, strict=True):
        mocks.plot(above, {"tree level": theory}, pole=pole)
        mocks.plot(below, {"tree level": theory}, pole=pole, r12=r12, label="mocks")
    figure.suptitle(f"Matter in redshift space at z = {options.redshift:g}, where f = {f:.2f}")

    # Tree level fails where the third side can be short, so the sides must differ by two bins.
    apart = abs(numpy.subtract.outer(*[range(len(EDGES) - 1)] * 2)) >= 2
    weights = (theory["r12"] * theory["r13"])[apart] ** 4 * theory["zeta"][apart]
    weights /= (weights * theory["zeta"][apart]).sum(axis=0)
    ratios = (mocks.samples()[:, apart] * weights).sum(axis=1)
    errors = ratios.std(axis=0, ddof=1) / numpy.sqrt(len(mocks))
    say("The amplitude of the mocks over that of tree level, for sides two or more bins apart")
    for pole, ratio, error in zip(POLES, ratios.mean(axis=0), errors, strict=True):
        say(f"{pole}: {ratio:.3f} +- {error:.3f}")
    write(figure, options.output)


if __name__ == "__main__":
    main()
