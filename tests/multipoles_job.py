"""The cases of Multipole3PCF that mpi_job.py runs on any number of ranks."""

import numpy
import pytest

from nbodykit_hermes import Multipole3PCF
from nbodykit_hermes.errors import _multipoles as errors
from nbodykit_hermes.multipoles import _counts, _expansion, _pair_split
from tests import mocks


def columns(*sources, **options):
    options = {"poles": [(0, 0, 0), (1, 1, 0), (2, 0, 2)], "dtype": "f8", **options}
    table = Multipole3PCF(*sources, [2, 15, 22], **options).poles
    return numpy.array([table[name] for name in table.variables])


def measure(cat, mesh):
    box, out = cat.attrs["BoxSize"], {}
    survey = {"randoms": mocks.catalog(mocks.poisson(3000, box, 5), box), "periodic": False}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_counts, "FEWEST_ON_LATTICE", 1)
        out["poles, direct"] = columns(cat, method="direct", jackknife=3, los=(0.6, 0, 0.8))
        out["poles, survey"] = columns(cat, poles=[(0, 0, 0)], sampling=0.5, jackknife=2, **survey)
        # A mesh for the far pairs; several passes over the mesh; and its error from a sample.
        patch.setattr(_pair_split, "ALL_PAIRS", 3e5)
        patch.setattr(_pair_split, "SOME_PAIRS", 1)
        out["poles, far pairs"] = columns(cat)
        patch.setattr(_expansion, "HELD_BYTES", 9000)
        patch.setattr(errors, "QUICK", -1)
        patch.setattr(errors, "SHARE_OF_MESH", 0)
        out["poles, mesh"] = columns(mesh, method="mesh")
    return out
