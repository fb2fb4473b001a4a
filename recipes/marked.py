"""How does clustering change when each halo is marked by the density around it?"""

from __future__ import annotations

from typing import Any

import numpy
from nbodykit.cosmology import LinearPower, Planck15
from support.figures import panels, say, write
from support.lognormal import halos, parse_flags

from nbodykit_hermes import DaubechiesMesh, FilteredCorrelation, Gaussian

SMOOTHING = 8  # Mpc/h


def main() -> None:
    options = parse_flags(__doc__, "marked.png")
    cat = halos(LinearPower(Planck15, 0, transfer="EisensteinHu"), options)
    mesh = DaubechiesMesh(cat)
    density = mesh.filtered(Gaussian(SMOOTHING)).readout(cat["Position"])  # 1 + delta

    settings: dict[str, Any] = {
        "edges": numpy.geomspace(2, min(100, options.BoxSize / 4), 16),
        "exact_below": "auto",
    }
    plain = FilteredCorrelation(mesh, **settings).corr
    figure, ((left, right),) = panels(1, 2)
    left.loglog(plain["r"], abs(plain["corr"]), "k", label="unmarked")
    ratios = []
    for p in (-1, 1):
        # As a weight, the mark is divided by its mean. M = (1 + W) / (1 + xi).
        cat["Mark"] = ((1 + density.clip(0)) / 2) ** p
        marked = FilteredCorrelation(cat, weight="Mark", **settings).corr
        ratios.append((1 + marked["corr"]) / (1 + plain["corr"]))
        label = rf"mark $(2 + \delta)^{{{p}}}$"
        (line,) = right.semilogx(plain["r"], ratios[-1], "o-", label=label)
        left.loglog(plain["r"], abs(marked["corr"]), color=line.get_color(), label=label)
    right.axhline(1, color="0.8")
    left.set(xlabel="$r$ [Mpc/h]", ylabel=r"$|\xi(r)|$")
    right.set(xlabel="$r$ [Mpc/h]", ylabel="$M(r)$")
    left.legend()
    figure.suptitle(f"Density smoothed by Gaussian({SMOOTHING})")

    say(f"{'r':>8}{'M, for voids':>16}{'M, for peaks':>16}")
    for r, voids, peaks in zip(plain["r"], *ratios, strict=True):
        say(f"{r:8.1f}{voids:16.4f}{peaks:16.4f}")
    write(figure, options.output)


if __name__ == "__main__":
    main()
