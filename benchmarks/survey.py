"""The survey case against Corrfunc's DD, DR and RR, and the drop-in against nbodykit's class.

    python -m benchmarks.survey [SHARE]

The peers take about an hour. With a SHARE under 1, Corrfunc counts DR and RR only around that share
of the objects, and its times are scaled up by the number of pairs. The time of nbodykit's class is
then that of the calls that it makes to Corrfunc. The errors need the whole.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

import numpy
from Corrfunc.mocks import DDrppi_mocks, DDsmu_mocks
from mpi4py import MPI
from nbodykit.algorithms import SurveyData2PCF
from nbodykit.cosmology import Planck15

from nbodykit_hermes import FilteredCorrelation, dropin
from nbodykit_hermes._parallel import thread_count
from nbodykit_hermes.pairs import _reuse

from . import survey_case
from .common import EDGES, Run, once, rms, table
from .survey_case import Sample

S, RP, PIMAX, NMU = numpy.maximum(EDGES, 0.1), numpy.geomspace(0.5, 50, 16), 80, 10
THREADS = thread_count(MPI.COMM_WORLD)


def corrfunc(a: Sample, b: Sample, projected: bool) -> Run:
    """Corrfunc's count of the ordered pairs, as their number and their normalized weight."""
    columns = {}
    for n, (position, weight) in enumerate([a] if a is b else [a, b], 1):
        r, (x, y, z) = numpy.linalg.norm(position, axis=1), position.T
        ra, dec = numpy.degrees([numpy.arctan2(y, x) + numpy.pi, numpy.arcsin(z / r)])
        columns.update({f"RA{n}": ra, f"DEC{n}": dec, f"CZ{n}": r, f"weights{n}": weight})
    count, bins = (DDrppi_mocks, (PIMAX, RP)) if projected else (DDsmu_mocks, (1.0, NMU, S))
    options = {"is_comoving_dist": True, "weight_type": "pair_product", **columns}
    run = once(lambda: count(a is b, 1, THREADS, *bins, **options))
    pairs = run.value["npairs"].astype("f8")
    total = a.weight.sum() * b.weight.sum() - (a.weight @ a.weight if a is b else 0)
    return run._replace(value=numpy.array([pairs, pairs * run.value["weightavg"] / total]))


def cone(sample: Sample, share: float, margin: float = 0.0) -> Sample:
    """The objects in the middle of the cap, in this share of its area or within a margin of it."""
    cosine = sample.position[:, 0] / numpy.linalg.norm(sample.position, axis=1)
    angle = numpy.arccos(1 - share * (1 - survey_case.RIM)) + margin / survey_case.NEAR
    return Sample(*(each[cosine >= numpy.cos(angle)] for each in sample))


def peer(data: Sample, randoms: Sample, share: float, projected: bool) -> tuple[Any, Any, Any]:
    """Corrfunc's seconds for DD, DR and RR; and, of the whole, xi and its Poisson error."""
    couples = [(data, data), (data, randoms), (randoms, randoms)]
    if share < 1:
        around = cone(randoms, share, (RP if projected else S)[-1])
        couples[1:] = [(cone(each, share), around) for each in (data, randoms)]
    runs = [corrfunc(a, b, projected) for a, b in couples]
    seconds, (DD, DR, RR) = numpy.array([each.seconds for each in runs]), (x.value for x in runs)
    if share == 1:
        xi = (DD[1] - 2 * DR[1] + RR[1]) / RR[1]
        return seconds, xi, (1 + xi) * numpy.sqrt(2 / DD[0].clip(1))
    # A tenth of the randoms has as many pairs as the data would, were they not clustered. In the
    # whole RR, Corrfunc would visit each pair from one end only.
    ratio = len(randoms.weight) // len(data.weight)
    tenth = Sample(*(each[::ratio].copy() for each in randoms))
    pairs = corrfunc(tenth, tenth, projected).value[0].sum()
    return (
        seconds * [1, ratio * pairs / DR[0].sum(), ratio**2 * pairs / 2 / RR[0].sum()],
        None,
        None,
    )


def afresh(job: Callable[[], Any]) -> Run:
    """A job's run without anything that an earlier one has kept of the randoms."""
    _reuse._entries.clear()
    return once(job)


def main(share: float, data: Sample, another: Sample, randoms: Sample) -> None:
    D, E, R = (each.catalog() for each in (data, another, randoms))

    def ours(source: Any = D, **options: Any) -> Any:
        return FilteredCorrelation(source, randoms1=R, periodic=False, **options)

    wedges = {"mode": "2d", "Nmu": NMU, "edges": S, "los": "midpoint"}
    FilteredCorrelation(D[::30], randoms1=R[::30], periodic=False, **wedges)  # compiles
    runs = {"multipoles 0, 2 and 4": afresh(lambda: ours(edges=S, poles=[0, 2, 4]))}
    runs["a further mock"] = once(lambda: ours(E, edges=S, poles=[0, 2, 4]))
    runs["ten wedges"] = afresh(lambda: ours(**wedges))
    runs["wp"] = afresh(lambda: ours(mode="projected", edges=RP, pimax=PIMAX, los="midpoint"))
    runs["the drop-in, ten wedges"] = afresh(
        lambda: dropin.SurveyData2PCF("2d", D, R, S, Planck15, Nmu=NMU)
    )

    (radial, *exact), (axial, *exact_axial) = (peer(data, randoms, share, x) for x in (False, True))
    theirs = radial @ [2, 1, 2]  # nbodykit has Corrfunc visit the pairs of DD and RR from both ends
    if share == 1:
        theirs = once(lambda: SurveyData2PCF("2d", D, R, S, Planck15, Nmu=NMU, nthreads=THREADS))[0]
    seconds = radial.sum(), radial[:2].sum(), radial.sum(), axial.sum(), theirs
    rows = []
    for (name, run), other, (xi, noise) in zip(
        runs.items(), seconds, [(None, None)] * 2 + [exact, exact_axial, exact], strict=True
    ):
        error = "" if xi is None else rms((run.value.corr["corr"].ravel() - xi) / noise)
        rows.append(
            [
                name,
                run.seconds,
                float(other),
                float(other / run.seconds),
                round(run.peak / 2**20),
                error,
            ]
        )
    table(["The survey case", "Seconds", "The peer's", "Over ours", "Peak MiB", "rms error"], rows)


if __name__ == "__main__":
    samples = survey_case.galaxies(1), survey_case.galaxies(2), survey_case.randoms()
    main(float(sys.argv[1]) if sys.argv[1:] else 1.0, *samples)
