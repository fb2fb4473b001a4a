"""The cases of Multipole4PCF that mpi_job.py runs on any number of ranks."""

import numpy
import pytest

from nbodykit_hermes import Multipole4PCF
from nbodykit_hermes.errors import _quadruplets as errors
from nbodykit_hermes.plan import _quadruplets as planning
from tests import mocks


def columns(source, **options):
    options = {"lmax": 1, "odd": True, "dtype": "f8", **options}
    table = Multipole4PCF(source, [2, 11, 16, 22], **options).poles
    return numpy.array([table[name] for name in table.variables])


def measure(cat, mesh):
    box, out = cat.attrs["BoxSize"], {}
    survey = {"randoms": mocks.catalog(mocks.poisson(2000, box, 5), box), "periodic": False}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(planning, "FEWEST_ON_LATTICE", 1)
        out["four points, direct"] = columns(cat, method="direct", jackknife=3)
        out["four points, survey"] = columns(cat, lmax=0, odd=False, sampling=0.5, **survey)
        patch.setattr(errors, "QUICK", -1)  # so that the mesh's error comes from a sample
        patch.setattr(errors, "SHARE_OF_MESH", 0)
        out["four points, mesh"] = columns(mesh, method="mesh")
    return out
