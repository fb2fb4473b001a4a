"""Surveys about a line of sight that moves, and shifted randoms, on any number of ranks."""

import warnings

import numpy
import pytest
from nbodykit.lab import ArrayCatalog, FKPCatalog

from nbodykit_hermes import FilteredCorrelation
from tests import mocks


def catalog(*arguments):
    position, weight = mocks.survey(*arguments)
    return mocks.catalog(position - [70, 0, 0], 1, Weight=weight, FKPWeight=weight, NZ=weight)


def on_last_rank(source):
    """The same rows, with none on the other ranks."""
    comm, names = source.comm, ["Position", "Weight"]
    columns = {name: numpy.concatenate(comm.allgather(source[name].compute())) for name in names}
    last = comm.rank == comm.size - 1
    return ArrayCatalog({name: x[: len(x) * last] for name, x in columns.items()}, comm=comm)


def run(folder):
    """By name, values that do not depend on the number of ranks."""
    fkp = FKPCatalog(catalog(1000, 2, (4, 8), 1), catalog(30_000, None, None, 2))
    options = {"edges": numpy.arange(0, 61, 10), "mode": "2d", "Nmu": 2, "los": "midpoint"}
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        shifted = catalog(8000, None, None, 3)
        counted = FilteredCorrelation(fkp, shifted1=shifted, jackknife=2, **options)
        patch.setattr("nbodykit_hermes.plan._survey.START", -1e11)
        first, again = (FilteredCorrelation(fkp, **options) for _ in range(2))
        data, randoms = map(on_last_rank, (fkp["data"], fkp["randoms"]))
        lopsided = FilteredCorrelation(data, randoms1=randoms, periodic=False, **options)
    assert (counted.attrs["method"], first.attrs["method"]) == ("direct", "shells")
    values = {"counted": counted.jackknife["corr"], "error": first.corr["corr_mesh_error"]}
    values["variance"] = numpy.log(counted.gaussian_cov(mocks.wiggly_power).diagonal())
    values["lopsided"] = lopsided.corr["corr"]
    return {**values, "shells": first.corr["corr"], "reused": again.corr["corr"]}
