"""Does a survey's three-point function, with randoms, agree with that of the box it is cut from?"""

from __future__ import annotations

from typing import Any

from nbodykit.cosmology import LinearPower, Planck15
from nbodykit.source.catalog import ArrayCatalog, UniformCatalog
from nbodykit.transform import SkyToCartesian
from support.figures import panels, say, write
from support.lognormal import DENSITY, halos, parse_flags
from support.sky import observe

from nbodykit_hermes import TopHat, TriSphere3PCF

TRIANGLES: dict[str, Any] = {"r12": 16, "r13": 24, "theta": 12, "filter": TopHat(8), "spheres": 2}


def main() -> None:
    options = parse_flags(__doc__, "survey_triangles.png")
    mock = halos(LinearPower(Planck15, 0, transfer="EisensteinHu"), options)
    box = ArrayCatalog({"Position": mock["Position"].compute()}, BoxSize=options.BoxSize)
    data = observe(box, options.BoxSize, seed=1)
    randoms = observe(UniformCatalog(8 * DENSITY, options.BoxSize, seed=2), options.BoxSize, seed=3)

    # With real data, start here.
    for cat in (data, randoms):
        cat["Position"] = SkyToCartesian(cat["RA"], cat["DEC"], cat["Redshift"], Planck15).persist()
    survey = TriSphere3PCF(
        data, **TRIANGLES, randoms=randoms, periodic=False, Nmesh=options.Nmesh, jackknife=32
    )
    whole = TriSphere3PCF(box, **TRIANGLES, Nmesh=options.Nmesh)

    figure, (axes,) = panels(1, 2)
    for ax, table in zip(axes, ("corr", "poles"), strict=True):
        label = f"survey of {data.csize} halos"
        survey.plot(ax, {"the whole box": getattr(whole, table)}, table=table, label=label)
    figure.suptitle("Sides of 16 and 24 Mpc/h, TopHat(8), in real space")

    say(f"{'theta':>8}{'zeta':>10}{'error':>10}{'box':>10}")
    for row, zeta in zip(survey.corr.data, whole.corr["zeta"], strict=True):
        say(f"{row['theta']:8.2f}{row['zeta']:10.4f}{row['zeta_error']:10.4f}{zeta:10.4f}")
    write(figure, options.output)


if __name__ == "__main__":
    main()
