"""What do velocities do to xi? Wedges, multipoles and wp of a mock, beside Kaiser's formula."""

from __future__ import annotations

from typing import Any

import numpy
from nbodykit.cosmology import LinearPower, Planck15
from support.figures import legend_on_top, panels, say, write
from support.lognormal import BIAS, halos, parse_flags

from nbodykit_hermes import FilteredCorrelation


def main() -> None:
    options = parse_flags(__doc__, "redshift_space.png")
    power = LinearPower(Planck15, 0, transfer="EisensteinHu")
    cat = halos(power, options)
    cat["Position"] = cat["Position"] + cat["VelocityOffset"] * [0, 0, 1]

    rmax = min(140, options.BoxSize / 4)
    settings: dict[str, Any] = {"exact_below": "auto", "jackknife": 27}
    edges = numpy.arange(10, rmax + 1, 10)
    xi = FilteredCorrelation(cat, "2d", Nmu=3, poles=[0, 2, 4], edges=edges, **settings)
    edges = numpy.geomspace(5, rmax / 2, 9)
    flat = FilteredCorrelation(cat, "projected", edges=edges, pimax=rmax / 2, **settings)

    figure, (axes,) = panels(1, 3)
    f = float(Planck15.scale_independent_growth_rate(0))
    shown = zip(axes, (xi, xi, flat), ("corr", "poles", "wp"), strict=True)
    for ax, result, table in shown:
        result.plot(ax, {"Kaiser": result.predict(power, BIAS, f, table=table)}, table=table)
        ax.set_title({"corr": "Wedges", "poles": "Multipoles", "wp": "Projected"}[table])
        legend_on_top(ax)

    measured, predicted = xi.poles, xi.predict(power, BIAS, f, table="poles")
    assert measured is not None
    say(f"{'r':>8}{'xi_0':>10}{'xi_2':>10}{'error':>10}{'Kaiser':>10}")
    columns = [measured[name] for name in ("corr_0", "corr_2", "corr_2_error")]
    for r, *row in zip(measured["r"], *columns, predicted["corr_2"], strict=True):
        say(f"{r:8.1f}" + "".join(f"{each:10.4f}" for each in row))
    write(figure, options.output)


if __name__ == "__main__":
    main()
