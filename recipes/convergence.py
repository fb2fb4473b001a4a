"""How many random rotations does Q of the halos need, and what does the quadrature cost instead?"""

from __future__ import annotations

import time
from typing import Any

import numpy
from support.figures import panels, say, write
from support.suite import QUIJOTE, Suite

from nbodykit_hermes import TopHat, TriSphere3PCF


def rms(x: Any) -> Any:
    return numpy.sqrt((x**2).mean(axis=-1))


def main() -> None:
    suite = Suite(__doc__, "convergence.png", ["halos"], QUIJOTE)
    add = suite.parser.add_argument
    add("--radii", type=float, nargs="+", default=[5, 8], help="of the top-hats (default 5 8)")
    add("--sides", type=float, nargs=2, default=[20, 40], help="in Mpc/h (default 20 40)")
    add("--Nrot", type=int, help="the most rotations (default 20000; with --paper 100000)")
    options = suite.parse(realizations=1)
    if suite.count("halos") > 1:
        suite.parser.error("this recipe takes one catalog")
    Nrot = options.Nrot if options.Nrot is not None else 100_000 if options.paper else 20_000
    (mesh,) = suite.meshes("halos")

    def timed(radius: float, **effort: Any) -> tuple[TriSphere3PCF, float]:
        effort = {"method": "mesh", **effort}  # the same field for the quadrature and the rotations
        start = time.perf_counter()
        q = TriSphere3PCF(mesh, *options.sides, filter=TopHat(radius), spheres=2, **effort)
        return q, time.perf_counter() - start

    timed(options.radii[0], method="montecarlo", Nrot=2)  # loads the kernels
    figure, axes = panels(len(options.radii), 3, sharex="col")
    say(f"\n{mesh.attrs['N']} halos: the rms of Q less its converged value, and the time")
    for radius, (shape, running, cost) in zip(options.radii, axes, strict=True):
        lmax = timed(radius)[0].attrs["lmax"]
        converged = timed(radius, sampling=32, lmax=2 * lmax, seed=1)[0]
        Q, (turned, seconds) = converged.corr["Q"], timed(radius, method="montecarlo", Nrot=Nrot)
        assert turned.convergence is not None
        count, miss = turned.convergence["Nrot"][:, 0], turned.convergence["Q"] - Q
        quadrature = {each: timed(radius, sampling=each) for each in (1, 4, 16)}

        turned.plot(shape, {"quadrature": converged.corr}, label=f"{Nrot} rotations")
        shape.set_title(f"TopHat({radius:g})")
        for n in (0, 10, 19):
            running.semilogx(count, miss[:, n], label=rf"$\theta$ = {n / 19:.2f} $\pi$")
        running.axhline(0, color="k", linewidth=0.8)
        running.set(xlabel="rotations", ylabel="Q less the quadrature's", ylim=(-1, 1))
        running.set_xlim(left=min(100, Nrot / 2))
        running.legend(fontsize="small")
        cost.loglog(
            (seconds * count / Nrot)[count >= 10], rms(miss)[count >= 10], label="rotations"
        )
        points = [(took, rms(q.corr["Q"] - Q)) for q, took in quadrature.values()]
        cost.loglog(*zip(*points, strict=True), "o-", label="quadrature, sampling 1, 4, 16")
        cost.set(xlabel="time [s]", ylabel="rms error in Q")
        cost.legend(fontsize="small")

        say(f"\nTopHat({radius:g})")
        for n in sorted({min(each, Nrot) for each in (500, 2000, 5000, Nrot)}):
            say(f"{f'{n} rotations':26}{rms(miss[n - 1]):8.4f}{seconds * n / Nrot:9.2f} s")
        for sampling, (took, error) in zip(quadrature, points, strict=True):
            say(f"{f'quadrature, sampling {sampling}':26}{error:8.4f}{took:9.2f} s")
    write(figure, options.output)


if __name__ == "__main__":
    main()
