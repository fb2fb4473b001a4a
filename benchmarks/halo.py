"""xi, wedges and Q of the halo case beside each peer, with their errors against exact counts."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy
from nbodykit.algorithms import FFTCorr

from tests.reference import exact

from .common import BOX, EDGES, NMESH, RESOLVED, Q, Run, halo_case, once, race, report, rms, xi
from .figure import Series, draw
from .peers import floors
from .peers.counters import corrfunc
from .peers.pyhermes import PyHermes

OTHER_MESHES = 128, 512
ROTATIONS, PUBLISHED = (2, 8), 2000  # PyHermes's: those that are run, and those of the paper


def two_point(halos: Any, position: Any, peer: PyHermes) -> dict[str, Series]:
    truth, sigma = exact.Points(position, BOX, EDGES[-1]).xi_binned(EDGES)

    def jobs(Nmesh: int, peer: PyHermes) -> dict[str, Any]:
        return {
            "nbodykit-hermes": lambda: xi(halos, Nmesh).corr["corr"],
            "FFTCorr": lambda: FFTCorr(halos, "1d", Nmesh, dr=5, rmax=152).corr["corr"].real,
            "PyHermes": lambda: values_of(peer.run("xi")),
        }

    def error(run: Run) -> float:
        return rms(((run.value - truth) / sigma)[RESOLVED])

    meshes = {NMESH: race({**jobs(NMESH, peer), "floor: two FFTs": floors.transforms(NMESH)}, 9)}
    counts = race({"Corrfunc": lambda: corrfunc(position, EDGES)[0]}, 3)
    runs = {**meshes[NMESH], **counts}
    report("xi", runs, {name: error(run) for name, run in runs.items() if run.value is not None})
    for Nmesh in OTHER_MESHES:
        with PyHermes(position, BOX, Nmesh) as other:
            meshes[Nmesh] = race(jobs(Nmesh, other), 3)
    curves = {
        name: {n: (meshes[n][name].seconds, error(meshes[n][name])) for n in sorted(meshes)}
        for name in jobs(NMESH, peer)
    }
    return {**curves, "Corrfunc (exact)": counts["Corrfunc"].seconds}


def wedges(halos: Any, position: Any, peer: PyHermes) -> None:
    counts = once(lambda: corrfunc(position, EDGES, 10))
    truth, sigma = counts.value
    jobs = {
        "nbodykit-hermes": lambda: xi(halos, mode="2d", Nmu=10, poles=[0, 2, 4]).corr["corr"],
        "PyHermes": lambda: values_of(peer.run("wedges")),
    }
    runs = race(jobs, 3)
    errors = {name: rms(((run.value - truth) / sigma)[RESOLVED]) for name, run in runs.items()}
    report("30 x 10 wedges", {**runs, "Corrfunc, run once": counts}, errors)


def three_point(halos: Any, position: Any, peer: PyHermes) -> dict[str, Series]:
    theta, sphere = numpy.linspace(0, numpy.pi, 20), ("tophat", 5)
    points, truth = exact.Points(position, BOX, 70), {}
    for spheres, first in ((2, None), (3, sphere)):
        zeta, zeta_H, _ = points.three_point(20, 40, theta, [first, sphere, sphere], 32, 3)
        truth[spheres] = zeta / zeta_H

    def error(run: Run) -> float:
        return rms(run.value.corr["Q"] - truth[run.value.attrs["spheres"]])

    turns: list[Run] = []

    def extrapolated() -> Run:
        """From the times of its set-up and of its loop over rotations."""
        turns.append(run := peer.run("Q", rotations=ROTATIONS[1]))
        return run._replace(seconds=run.value["setup"] + PUBLISHED * run.value["per_rotation"])

    ours = {
        "two spheres": lambda: Q(halos),
        "two spheres, sampling=0.5": lambda: Q(halos, sampling=0.5),
        "three spheres": lambda: Q(halos, spheres=3),
    }
    floor = {"floor: matrix products": floors.products(Q(halos), len(position))}
    published = f"PyHermes, {PUBLISHED} rotations (extrapolated)"
    runs = race({**ours, **floor, published: extrapolated}, 3)
    theirs = {f"PyHermes, {ROTATIONS[0]} rotations": peer.run("Q", rotations=ROTATIONS[0])}
    theirs[f"PyHermes, {ROTATIONS[1]} rotations"] = turns[-1]
    errors: dict[str, Any] = {
        name: rms(run.value["values"] - truth[2]) for name, run in theirs.items()
    }
    for name in ours:
        sampling = rms(runs[name].value.corr["Q_sampling_error"])
        errors[name] = f"{error(runs[name]):.4f}; sampling error {sampling:.4f}"
    report("Q", {**runs, **theirs}, errors)

    meshes = race({n: partial(Q, halos, n) for n in (384, 512)}, 1)
    meshes[NMESH] = runs["two spheres"]
    direct = race({"": lambda: Q(halos, None, method="direct")}, 1)[""]
    return {
        "nbodykit-hermes": {n: (meshes[n].seconds, error(meshes[n])) for n in sorted(meshes)},
        "PyHermes": {
            f"{n} rotations": (theirs[name].seconds, errors[name])
            for n, name in zip(ROTATIONS, theirs, strict=True)
        },
        'nbodykit-hermes, "direct" (exact)': direct.seconds,
        published: runs[published].seconds,
    }


def values_of(run: Run) -> Run:
    return run._replace(value=run.value["values"])


def main() -> None:
    halos = halo_case()
    position = halos["Position"].compute()
    print(f"\n{len(position)} halos, Nmesh {NMESH}")
    with PyHermes(position, BOX, NMESH) as peer:
        pairs = two_point(halos, position, peer)
        wedges(halos, position, peer)
        triplets = three_point(halos, position, peer)
    draw({"rms error of xi, in Poisson sigma": pairs, "rms error of Q": triplets})


if __name__ == "__main__":
    main()
