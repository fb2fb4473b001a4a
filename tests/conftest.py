"""Two workers fill two cores, so each runs one thread. test_mpi.py holds threads to that result."""

import os

os.environ.setdefault("OMP_NUM_THREADS", "1")

# They go first, so that neither worker is left to finish one alone.
SLOW = "test_recipes", "test_mpi", "test_trisphere", "test_dropin", "test_survey_triplets"


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.stem not in SLOW)
