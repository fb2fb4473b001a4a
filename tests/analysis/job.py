"""An ensemble that nbodykit's TaskManager measures on three ranks; test_ensemble.py checks it."""

import numpy
from nbodykit import CurrentMPIComm
from nbodykit.batch import TaskManager

from nbodykit_hermes import Ensemble, FilteredCorrelation, linear_bias
from tests import mocks


def measure(seed):
    cat = mocks.catalog(mocks.thomas(100, 10, 8, 200, seed), 200, CurrentMPIComm.get())
    return FilteredCorrelation(cat, Nmesh=32, edges=numpy.arange(20, 61, 10))


def run(folder):
    """The bytes of b1, by the number of ranks in each task."""
    b1 = {}
    for ranks in (1, 2):
        with TaskManager(ranks) as manager:
            results = manager.map(measure, range(5))
        ensemble = Ensemble(results)
        ensemble.save(folder / f"all {ranks}.json")
        results[0].save(folder / f"first {ranks}.json")
        b1[ranks] = linear_bias(ensemble, mocks.wiggly_power)["b1"].tobytes()
    return b1
