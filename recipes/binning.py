"""How do fixed and scale-adaptive widths change xi of the matter, and does theory follow?"""

from __future__ import annotations

import numpy
from nbodykit.cosmology import HalofitPower, ZeldovichPower
from support.figures import panels, say, write
from support.suite import BIGMDPL, Suite

from nbodykit_hermes import Ensemble, FilteredCorrelation, GaussianShell, Shell, SmoothedShell

FIXED = (0, 3, 8, 15)  # in Mpc/h
# Each kind of shell at radius r and width a, and the paper's ratios a / r for it.
SHELLS = {
    "Shell(r, r + a)": (lambda r, a: Shell(r, r + a), (0, 0.06, 0.12, 0.18)),
    "GaussianShell(r, a)": (GaussianShell, (0, 0.03, 0.06, 0.12)),
    "SmoothedShell(r, a)": (SmoothedShell, (0, 0.03, 0.06, 0.12)),
}


def main() -> None:
    suite = Suite(__doc__, "binning.png", ["matter"], BIGMDPL)
    options = suite.parse()
    smallest = max(10, 3 * options.BoxSize / options.Nmesh)
    r = numpy.arange(5 * numpy.ceil(smallest / 5), min(150, 0.4 * options.BoxSize) + 1, 5)

    windows = {}
    for column, (make, ratios) in enumerate(SHELLS.values()):
        windows.update({(0, column, f"a = {a} Mpc/h"): make(r, a) for a in FIXED})
        windows.update({(1, column, f"a = {ratio} r"): make(r, ratio * r) for ratio in ratios})
    results = [
        [FilteredCorrelation(mesh, window=window) for window in windows.values()]
        for mesh in suite.meshes("matter")
    ]

    cosmo = suite.linear_power.cosmo
    theories = [kind(cosmo, options.redshift) for kind in (ZeldovichPower, HalofitPower)]
    figure, axes = panels(2, 3, sharex=True, sharey=True)
    near, small, bao = abs(r - 20).argmin(), r <= 40, (r >= 80) & (r <= 120)
    say(f"\nxi at r = {r[near]:g}; rms difference in r^2 xi from Zel'dovich and from halofit")
    say(f"{'':38}{'xi':>7}{'r <= 40':>14}{'80 to 120':>14}")
    for (row, column, label), each in zip(windows, zip(*results, strict=True), strict=True):
        # As in the paper, a bin is drawn at its nominal r, which for Shell is its inner edge.
        ensemble, ax = Ensemble(each), axes[row, column]
        xi = ensemble.mean["corr"]
        curves = [ensemble.predict(power, box=True)["corr"] for power in theories]
        errors = r**2 * ensemble.std["corr"] / len(ensemble) ** 0.5
        color = ax.errorbar(r, r**2 * xi, errors, fmt="o", ms=3, label=label)[0].get_color()
        for curve, dashes in zip(curves, ("-", "--"), strict=True):
            ax.plot(r, r**2 * curve, dashes, color=color, linewidth=1)
        misses = [(r**2 * (xi - c))[part] for part in (small, bao) for c in curves]
        rms = "".join(
            f"{(miss**2).mean() ** 0.5 if len(miss) else numpy.nan:7.2f}" for miss in misses
        )
        say(f"{list(SHELLS)[column]:22}{label:16}{xi[near]:7.4f}{rms}")

    for (row, column), ax in numpy.ndenumerate(axes):
        ax.set(xlabel="$r$ [Mpc/h]", ylabel=r"$r^2 \xi$ [(Mpc/h)$^2$]")
        ax.set_title(f"{list(SHELLS)[column]}, {('fixed', 'adaptive')[row]}")
        ax.label_outer()
        ax.legend()
    figure.suptitle(
        "Matter (mean and its error), Zel'dovich (solid) and halofit (dashed) in the same box"
    )
    write(figure, options.output)


if __name__ == "__main__":
    main()
