"""What are the multipoles of a survey that is given in RA, Dec and redshift, with randoms?

The survey is cut from a mock box: a patch of sky with a hole, thinning out with distance.
"""

from __future__ import annotations

import numpy
from nbodykit.cosmology import LinearPower, Planck15
from nbodykit.source.catalog import UniformCatalog
from nbodykit.transform import SkyToCartesian
from support.figures import legend_on_top, panels, say, write
from support.lognormal import BIAS, DENSITY, halos, parse_flags
from support.sky import observe

from nbodykit_hermes import FilteredCorrelation


def main() -> None:
    options = parse_flags(__doc__, "survey.png")
    power = LinearPower(Planck15, 0, transfer="EisensteinHu")
    data = observe(halos(power, options), options.BoxSize, seed=1)
    randoms = observe(UniformCatalog(8 * DENSITY, options.BoxSize, seed=2), options.BoxSize, seed=3)

    # With real data, start here.
    for cat in (data, randoms):
        cat["Position"] = SkyToCartesian(cat["RA"], cat["DEC"], cat["Redshift"], Planck15).persist()
    xi = FilteredCorrelation(
        data,
        randoms1=randoms,
        periodic=False,
        Nmesh=options.Nmesh * 3 // 4,
        edges=numpy.arange(20, min(140, options.BoxSize / 5) + 1, 10),
        poles=[0, 2, 4],
        jackknife=16,
    )

    figure, ((sky, ax),) = panels(1, 2)
    ra, dec = data.compute(data["RA"], data["DEC"])
    counts = data.comm.allreduce(
        numpy.histogram2d((ra + 180) % 360 - 180, dec, 40, [[-32, 32]] * 2)[0]
    )
    sky.imshow(counts.T, origin="lower", extent=(-32, 32, -32, 32), cmap="Greys")
    sky.set(xlabel="RA [degrees]", ylabel="Dec [degrees]", title=f"{data.csize} galaxies")
    f = float(Planck15.scale_independent_growth_rate(0))
    xi.plot(ax, {"Kaiser": xi.predict(power, BIAS, f, table="poles")}, table="poles")
    ax.set_title("About the local line of sight")
    legend_on_top(ax)

    assert xi.poles is not None
    names = ["corr_0", "corr_0_error", "corr_2", "corr_2_error"]
    say(f"{'r':>8}" + "".join(f"{name:>14}" for name in names))
    for row in xi.poles.data:
        say(f"{row['r']:8.1f}" + "".join(f"{row[name]:14.4f}" for name in names))
    write(figure, options.output)


if __name__ == "__main__":
    main()
