"""What are xi of the matter and of the halos over an ensemble, and the bias b1(r) between them?"""

from __future__ import annotations

import numpy
from nbodykit.cosmology import ZeldovichPower
from support.figures import panels, say, write
from support.suite import QUIJOTE, Suite

from nbodykit_hermes import Ensemble, FilteredCorrelation, ThinShell, TopHat, linear_bias

RADII = (3, 5, 8)  # of the top-hat, in Mpc/h


def main() -> None:
    suite = Suite(__doc__, "linear_bias.png", ["matter", "halos"], QUIJOTE)
    options = suite.parse()
    smallest = max(10, 3 * options.BoxSize / options.Nmesh)
    window = ThinShell(numpy.arange(5 * numpy.ceil(smallest / 5), min(151, options.BoxSize / 2), 5))

    def ensembles(kind: str) -> list[Ensemble]:
        # The paper smooths one end of each pair.
        results = [
            [FilteredCorrelation(mesh, window=window, filter=(TopHat(a), None)) for a in RADII]
            for mesh in suite.meshes(kind)
        ]
        return [Ensemble(each) for each in zip(*results, strict=True)]

    zeldovich = ZeldovichPower(suite.linear_power.cosmo, options.redshift)
    figure, axes = panels(3, 3, sharex=True, sharey="row")
    measured = zip(RADII, ensembles("matter"), ensembles("halos"), axes.T, strict=True)
    for a, matter, halos, (top, middle, bottom) in measured:
        bias = linear_bias(halos, matter)
        matter.plot(top, {"Zel'dovich": matter.predict(zeldovich, box=True)}, label="matter")
        halos.plot(middle, label="halos", color="C1")
        # Where xi of the matter crosses zero, the ratio says nothing.
        shown = ~(bias["b1_error"] > 0.25 * bias["b1"])
        bottom.errorbar(*(bias[name][shown] for name in ("r", "b1", "b1_error")), fmt="ko", ms=4)
        bottom.set(xlabel="$r$ [Mpc/h]", ylabel="$b_1$, with the error of the mean")
        top.set_title(f"TopHat({a})")

        say(f"\nTopHat({a})\n{'r':>6}{'b1':>8}{'error':>8}{'scatter of r^2 xi of halos':>28}")
        for row, scatter in zip(bias.data, halos.std["corr"], strict=True):
            r, b1, error = row
            if r % 20 == 0:
                say(f"{r:6g}{b1:8.3f}{error:8.3f}{r**2 * scatter:28.1f}")
    for ax in axes.flat:
        ax.label_outer()
    write(figure, options.output)


if __name__ == "__main__":
    main()
