"""Two workers fill two cores, so each runs one thread. test_mpi.py holds threads to that result."""

import functools
import os

import pytest

from tests.launches import outcome_of

os.environ.setdefault("OMP_NUM_THREADS", "1")

# The longest files go first, so that neither worker is left to finish one alone. test_mpi.py makes
# the shared launches, so the other files that use them are kept out of this list: they would wait.
# It also compiles most kernels, so the other worker starts with files that need few of the same.
FIRST = [
    "test_mpi",
    "theory/test_correlation",
    "theory/test_three_point",
    "theory/test_redshift_space",
    "test_pair_bins",
    "test_four_point",
    "test_counts_in_cells",
    "test_multipoles",
    "test_trisphere",
]


def pytest_collection_modifyitems(items):
    waiting = {item.path for item in items if "launched" in getattr(item, "fixturenames", ())}

    def place(item):
        for name in item.path.stem, f"{item.path.parent.name}/{item.path.stem}":
            if name in FIRST:
                return FIRST.index(name)
        return len(FIRST) + (item.path.parent.name != "algorithms") + (item.path in waiting)

    items.sort(key=place)


@pytest.fixture(scope="session")
def launched(tmp_path_factory):
    """From the names of a launch and of one of its jobs to the `Outcome`; see launches.py."""
    root = tmp_path_factory.getbasetemp()
    shared = root.parent if "PYTEST_XDIST_WORKER" in os.environ else root
    return functools.partial(outcome_of, root=shared)
