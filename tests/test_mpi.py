"""Ranks, threads and the order of rows change nothing. Other tests check one rank's numbers."""

import numpy
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal

from nbodykit_hermes._cores import THREAD_LIMITS, thread_count
from tests.launches import LAUNCHES

# The launch, and how the rows are shared out.
RUNS = [
    ("3 ranks", "lopsided"),
    pytest.param(("1 rank, slow", "shuffled"), marks=pytest.mark.slow),
    pytest.param(("2 ranks, slow", "even"), marks=pytest.mark.slow),
    pytest.param(("3 ranks, slow", "shuffled"), marks=pytest.mark.slow),
    pytest.param(("4 ranks, slow", "lopsided"), marks=pytest.mark.slow),
]


@pytest.fixture(scope="module")
def serial(launched):
    """One rank with two threads. Each of several ranks has one thread."""
    (outcome,) = launched("1 rank", "mpi_job:run even").values
    return outcome


@pytest.fixture(scope="module", params=RUNS, ids=lambda run: run[0])
def run(request, launched, serial):
    """The numbers of ranks and of threads, what each rank got, and what they printed.

    The serial run goes first, so that one process compiles the kernels and the ranks load them.
    """
    name, rows = request.param
    _, outcomes, printed = launched(name, f"mpi_job:run {rows}")
    return LAUNCHES[name][:2], outcomes, printed


def test_same_results(serial, run):
    _, outcomes, _ = run
    worst = 0.0
    for name in serial.keys() - {"threads", "cells", "errors"}:
        expected, tolerance = serial[name], 1e-5 if name.endswith("f4") else 1e-8
        assert numpy.isfinite(expected).all(), name
        assert_allclose(outcomes[0][name], expected, rtol=tolerance, atol=tolerance, err_msg=name)
        if name.startswith(("xi", "Q")) and not name.endswith("f4"):
            worst = max(worst, abs(outcomes[0][name] - expected).max())
        if "sub-communicator" not in name:
            for other in outcomes[1:]:
                assert_array_equal(other[name], outcomes[0][name], err_msg=name)
    print(f"largest difference in f8: {worst:.1e}")


@pytest.fixture
def cores(monkeypatch):
    for name in THREAD_LIMITS:
        monkeypatch.delenv(name, raising=False)
    return thread_count(MPI.COMM_SELF)


def test_mesh_and_cores_are_shared_out(run, cores):
    (ranks, threads), outcomes, _ = run
    assert sum(each["cells"] for each in outcomes) == pytest.approx(1)
    assert max(each["cells"] for each in outcomes) < 1.15 / ranks
    assert {each["threads"] for each in outcomes} == {min(threads, cores)}


def test_one_rank_takes_its_threads(serial, cores):
    assert serial["threads"] == min(2, cores) and serial["cells"] == 1
    assert all(expected in message for expected, message in serial["errors"].items())


def test_errors_reach_every_rank(run):
    _, outcomes, _ = run
    for outcome in outcomes:
        for expected, message in outcome["errors"].items():
            assert expected in message


def test_one_rank_draws_the_progress_bar(run):
    _, _, printed = run
    assert printed.count("correlating:   0%") == 1


def test_ranks_split_the_cores(launched):
    assert launched("2 ranks", "mpi_job:shares_of_cores").values == [[4, 4], [4, 4]]
