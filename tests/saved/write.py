"""Save one of everything that users can save or pickle, for later releases to open.

Run this with a release on the path, and name a new folder: ``python tests/saved/write.py FOLDER``.
The file expected.json gets the numbers of the objects in memory, so no loader has touched them.
"""

import json
import pickle
import sys
from pathlib import Path

import numpy
from nbodykit.binned_statistic import BinnedStatistic
from nbodykit.cosmology import Planck15
from nbodykit.transform import CartesianToSky

import nbodykit_hermes as hermes
from nbodykit_hermes import CountsInCells, Ensemble, FilteredCorrelation, TriSphere3PCF, dropin
from tests import mocks

EDGES = [10, 20, 30]


def box(seed=1, **columns):
    return mocks.catalog(mocks.thomas(200, 10, 5, 100, seed), 100, **columns)


def survey():
    """Data and randoms, with both Cartesian and sky coordinates."""
    catalogs = []
    for x, weight in (mocks.survey(2000, 8, (4, 8), 1), mocks.survey(40_000, None, None, 2)):
        cat = mocks.catalog(x, 1, Weight=weight)
        del cat.attrs["BoxSize"]
        cat["RA"], cat["DEC"], cat["Redshift"] = CartesianToSky(cat["Position"], Planck15).compute()
        catalogs.append(cat)
    return catalogs


def two_point(data, randoms):
    def xi(mode="1d", source=None, **options):
        return FilteredCorrelation(box() if source is None else source, mode, 32, **options)

    filtered = hermes.DaubechiesMesh(box(), 32, wavelet="db3").filtered(hermes.Gaussian(4))
    sky = {"randoms1": randoms, "periodic": False, "edges": [40, 60, 80]}
    return {
        "xi": xi(dr=10, rmin=10, rmax=35),
        "xi-wedges": xi("2d", Nmu=2, poles=[0, 2], edges=EDGES, jackknife=2),
        "xi-projected": xi("projected", edges=[1, 5, 30], pimax=2, exact_below="auto", jackknife=2),
        "xi-cross": xi(second=box(2), poles=[0, 1], los=(0.6, 0, 0.8), edges=EDGES),
        "xi-filtered": xi(
            window=hermes.GaussianShell([10, 20], 2), filter=(None, hermes.TopHat(8))
        ),
        "xi-filtered-mesh": xi(source=filtered, window=hermes.ThinShell([0, 10])),
        "xi-ordinary-mesh": xi(source=box().to_mesh(32), edges=EDGES),
        "xi-axial": xi(window=hermes.Cylinder([12, 20], [10, 15])),
        "xi-survey": xi(source=data, poles=[0, 2], jackknife=2, **sky),
    }


def three_point(data, randoms):
    two = {"filter": hermes.TopHat(8), "spheres": 2, "lmax": 4}
    one = {"filter": hermes.Gaussian(6), "Nmesh": 32, "lmax": 4}
    sky = {"randoms": randoms, "periodic": False, "Nmesh": 48, "sampling": 0.1, "lmax": 2}
    return {
        "q": TriSphere3PCF(box(), 10, 20, 3, jackknife=2, **one),
        "q-direct": TriSphere3PCF(box(), 10, 20, 3, method="direct", **two),
        "q-montecarlo": TriSphere3PCF(box(), 10, 20, 3, method="montecarlo", Nrot=2, **one),
        "q-grid": TriSphere3PCF(
            box(), [4, 6], [4, 6], 2, filter=hermes.TopHat([4, 5]), method="direct", lmax=2
        ),
        "q-cross": TriSphere3PCF(box(), 10, 20, 3, second=box(2), Nmesh=32, **two),
        "q-survey": TriSphere3PCF(data, 20, 30, 3, filter=hermes.TopHat(20), spheres=2, **sky),
    }


def cells(data, randoms):
    cell, edges = hermes.TopHat(14), [0.5, 1, 2]
    sky = {"randoms": randoms, "periodic": False, "completeness": 0.5}
    return {
        "cells": CountsInCells(box(), cell, 32, edges=edges, separation=40),
        "cells-objects": CountsInCells(box(), cell, 32, edges=edges, centers="objects"),
        "cells-survey": CountsInCells(data, hermes.TopHat(30), 48, edges=edges, **sky),
    }


def analyses():
    xi = [FilteredCorrelation(box(n), Nmesh=32, edges=EDGES, poles=[2]) for n in range(2)]
    options = {"filter": hermes.TopHat(8), "spheres": 2, "Nmesh": 32, "lmax": 4}
    q = [TriSphere3PCF(box(n), 10, 20, 4, **options) for n in range(8)]
    counts = [CountsInCells(box(n), hermes.TopHat(14), 32, edges=[0.5, 1, 2]) for n in range(2)]
    return {
        "ensemble-xi": Ensemble(xi, "poles"),
        "ensemble-q": Ensemble(q[:2]),
        "ensemble-cells": Ensemble(counts, "pdf"),
        "fit": hermes.fit_bias(Ensemble(q), mocks.wiggly_power),
        "table-bias": hermes.linear_bias(Ensemble(xi), mocks.wiggly_power),
        "table-mean": Ensemble(xi).mean,
        "table-q": q[0].corr,
        "table-theory": hermes.theory.three_point(mocks.wiggly_power, 10, 20, 3),
    }


def dropins(data, randoms):
    edges, uniform = numpy.array(EDGES, float), mocks.catalog(mocks.poisson(4000, 100, 3), 100)
    made = {
        "dropin-fftcorr": dropin.FFTCorr(
            box(), "2d", 32, Nmu=2, dr=10, rmin=10, rmax=35, poles=[0]
        ),
        "dropin-box": dropin.SimulationBox2PCF("1d", box(), edges),
        "dropin-box-wedges": dropin.SimulationBox2PCF("2d", box(), edges, Nmu=2, randoms1=uniform),
        "dropin-box-projected": dropin.SimulationBox2PCF("projected", box(), edges, pimax=2),
        "dropin-survey": dropin.SurveyData2PCF("1d", data, randoms, edges, Planck15),
        "dropin-angular": dropin.SurveyData2PCF("angular", data, randoms, edges / 10),
        "dropin-triplets": dropin.SimulationBox3PCF(box(), [0, 1], edges / 2),
    }
    return {**made, "table-pairs": made["dropin-box-wedges"].D1D2}


def shapes():
    r = [10, 20]
    axial = hermes.Ring, hermes.Disk, hermes.CylinderShell, hermes.Cylinder
    return [
        *(kind(5) for kind in (hermes.TopHat, hermes.Gaussian)),
        *(kind(r) for kind in (hermes.TopHat, hermes.ThinShell, hermes.Sphere)),
        *(kind(r, 2) for kind in (hermes.GaussianShell, hermes.SmoothedShell)),
        hermes.Shell(r, [20, 30]),
        *(kind(r, [3, 4, 5]) for kind in axial),
        hermes.RadialWindow(20, lambda s, r: s < r),
    ]


def plain(value):
    """Numbers, strings, lists and dicts, for a result or anything that it holds."""
    if isinstance(value, BinnedStatistic):
        columns = {name: value[name] for name in value.variables}
        parts = {"dims": value.dims, "edges": value.edges, "coords": value.coords}
        return plain({**parts, "columns": columns})
    if isinstance(value, numpy.ndarray | numpy.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    if isinstance(value, dict):
        return {key: plain(each) for key, each in value.items()}
    if isinstance(value, type(Planck15)):
        return {"h": value.h, "Omega0_m": value.Omega0_m}
    if hasattr(value, "save") or isinstance(value, hermes.BiasFit):
        kinds = BinnedStatistic, dict, tuple, float, int, numpy.ndarray
        held = {name: each for name, each in vars(value).items() if isinstance(each, kinds)}
        return plain({name: each for name, each in held.items() if name[0] != "_"})
    return value


def main(folder):
    sky = survey()
    made = {**two_point(*sky), **three_point(*sky), **cells(*sky), **analyses(), **dropins(*sky)}
    lines = []
    for name, each in made.items():
        if name != "table-pairs":  # nbodykit's own tables do not survive pickling
            (folder / f"{name}.pickle").write_bytes(pickle.dumps(each, 4))
        entry = {"class": type(each).__name__, "contents": plain(each)}
        if isinstance(each, BinnedStatistic):
            entry["contents"]["attrs"] = plain(dict(each.attrs))
            each.to_json(folder / f"{name}.json")
        elif hasattr(each, "save"):
            each.save(folder / f"{name}.json")
        lines.append(f'"{name}":{json.dumps(entry, separators=(",", ":"))}')
    (folder / "expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    (folder / "shapes.pickle").write_bytes(pickle.dumps(shapes(), 4))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
