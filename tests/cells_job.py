"""The counts in cells that mpi_job.py compares between ranks."""

import warnings

import numpy

from nbodykit_hermes import CountsInCells, Gaussian, TopHat
from tests import mocks


def measure(cat, mesh):
    box = cat.attrs["BoxSize"]
    randoms = mocks.catalog(mocks.poisson(8000, box, 5), box, cat.comm)
    survey = {"randoms": randoms, "periodic": False, "Nmesh": 28, "dtype": "f8"}
    cases = {
        "volume": (mesh, TopHat(13), {"separation": 40}),
        "objects": (mesh, Gaussian(7), {"separation": 44, "centers": "objects"}),
        "survey": (cat, TopHat(18), {"separation": 50, **survey}),
    }
    out = {}
    for name, (source, filter, options) in cases.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            cells = CountsInCells(source, filter, edges=numpy.linspace(0.1, 3, 6), **options)
        tables = cells.moments, cells.pdf, cells.joint, cells.correlators
        columns = [table[column].ravel() for table in tables for column in table.variables]
        out[f"cells, {name}"] = numpy.concatenate(columns)
    return out
