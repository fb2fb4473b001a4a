"""Where does the baryon acoustic feature appear in the multipoles of the three-point function?

The mocks are second-order Lagrangian ones at z = 2, whose zeta is near tree level. They come in
pairs of opposite initial phases, whose mean has none of the Gaussian noise of zeta.
"""

from __future__ import annotations

import warnings
from typing import Any

import numpy
from nbodykit.cosmology import LinearPower, Planck15
from nbodykit.source.catalog import ArrayCatalog
from nbodykit.source.mesh import LinearMesh
from scipy.integrate import trapezoid
from scipy.interpolate import CubicSpline
from scipy.special import spherical_jn
from support.figures import figure_parser, panels, say, write
from support.mocks import evolve

from nbodykit_hermes import Ensemble, TopHat, TriSphere3PCF

REDSHIFT, BAO_SCALE = 2, 105  # the second in Mpc/h
R12, R13 = numpy.array([24, 32, 40, 48]), numpy.arange(72, 143, 7)
CUT = 1  # the r12 of the curves


def measure(options: Any, seed: int, inverted: bool) -> TriSphere3PCF:
    power = LinearPower(Planck15, 0, transfer="EisensteinHu")
    linear = LinearMesh(power, options.BoxSize, options.Nmesh, seed, True, inverted)
    position = evolve(linear, Planck15, [1 / (1 + REDSHIFT)]).X
    matter = ArrayCatalog({"Position": position}, BoxSize=options.BoxSize)
    # The particles are still near their lattice. Any other mesh would beat against it, so this one
    # is not left to method="auto".
    effort = {"method": "mesh", "Nmesh": options.Nmesh, "sampling": options.sampling, "seed": seed}
    return TriSphere3PCF(matter, R12, R13, filter=TopHat(10), lmax=2, **effort)


def spectra() -> list[Any]:
    """The linear P(k) with wiggles that are damped by bulk flows, and the one without wiggles."""
    k = numpy.geomspace(1e-4, 50, 1500)
    wiggly, smooth = (
        LinearPower(Planck15, REDSHIFT, transfer=name)(k)
        for name in ("EisensteinHu", "NoWiggleEisensteinHu")
    )
    # The variance of the relative displacement of two particles, along the line between them.
    apart = 1 - spherical_jn(0, k * BAO_SCALE) + 2 * spherical_jn(2, k * BAO_SCALE)
    variance = trapezoid(wiggly * apart, k) / (3 * numpy.pi**2)
    damped = smooth + (wiggly - smooth) * numpy.exp(-(k**2) * variance / 2)
    return [CubicSpline(k, damped), CubicSpline(k, smooth)]


def main() -> None:
    parser = figure_parser(__doc__, "bao_multipoles.png")
    parser.add_argument("--BoxSize", type=float, default=1000, help="in Mpc/h (default 1000)")
    parser.add_argument("--Nmesh", type=int, default=128, help="and particles a side (default 128)")
    parser.add_argument("--pairs", type=int, default=6, help="of mocks (default 6)")
    parser.add_argument("--sampling", type=float, default=0.3, help="(default 0.3)")
    options = parser.parse_args()
    if options.pairs < 2:
        parser.error("--pairs must be at least 2, since their scatter gives the errors")
    warnings.filterwarnings("ignore", "lmax=2 smooths|zeta_H is within")  # only the poles are used

    seeds = range(1, options.pairs + 1)  # nbodykit's seed 0 is the same as its seed 1
    results = (measure(options, seed, inverted) for seed in seeds for inverted in (False, True))
    ensemble = Ensemble(results, "poles")
    means = ensemble.samples("zeta").reshape(-1, 2, *ensemble.mean.shape).mean(axis=1)
    error = means.std(axis=0, ddof=1) / numpy.sqrt(len(means))
    theory, smooth = map(ensemble.predict, spectra())

    scale = (R12[CUT] * R13[:, None]) ** 2 / 100**4
    columns = ensemble.mean["zeta"], error, theory["zeta"], smooth["zeta"]
    zeta, bars, wiggly, flat = (1e6 * scale * each[CUT] for each in columns)
    figure, (maps, curves) = panels(2, 3)
    figure.set_size_inches(13, 8)
    for table in (ensemble.mean, theory):  # so that the maps show the acoustic feature alone
        table["zeta"] = table["zeta"] - smooth["zeta"]
    for ell in range(3):
        ensemble.plot(maps[ell], {"tree level": theory}, ell=ell)
        maps[ell].set_title(rf"$\zeta_{ell}$ less that without wiggles")
        curves[ell].errorbar(R13, zeta[:, ell], bars[:, ell], fmt="o", label="mocks")
        curves[ell].plot(R13, wiggly[:, ell], label="tree level")
        curves[ell].plot(R13, flat[:, ell], "--", label="without wiggles")
        curves[ell].set(xlabel="$r_{13}$ [Mpc/h]", title=f"$r_{{12}}$ = {R12[CUT]} Mpc/h")
        curves[ell].set_ylabel(rf"$10^6 \zeta_{ell}\, r_{{12}}^2 r_{{13}}^2$ / (100 Mpc/h)$^4$")
    curves[2].legend()

    say(f"The dipole at r12 = {R12[CUT]}, scaled as in the figure")
    say("".join(f"{name:>12}" for name in ("r13", "mocks", "error", "tree level", "no wiggles")))
    for row in zip(R13, *(each[:, 1] for each in (zeta, bars, wiggly, flat)), strict=True):
        say("".join(f"{value:12.3f}" for value in row))
    write(figure, options.output)


if __name__ == "__main__":
    main()
