"""Ranks, threads and the order of rows change nothing. Other tests check one rank's numbers."""

import pickle

import numpy
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal

from nbodykit_hermes._cores import THREAD_LIMITS, thread_count
from tests.ranks import mpirun

# ranks, threads, rows
RUNS = [
    (1, 2, "shuffled"),
    (2, 1, "even"),
    (3, 1, "shuffled"),
    (4, 1, "lopsided"),
]


def launch(folder, ranks, threads, rows):
    process = mpirun(ranks, "-m", "tests.mpi_job", folder, rows, threads=threads)
    return pickle.loads((folder / "outcomes.pickle").read_bytes()), process.stderr


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    (outcome,), stderr = launch(tmp_path_factory.mktemp("serial"), 1, 1, "even")
    assert outcome["threads"] == 1
    return outcome, stderr


@pytest.fixture(scope="module", params=RUNS, ids=lambda run: "{}-ranks-{}-threads-{}".format(*run))
def run(request, tmp_path_factory):
    return request.param, *launch(tmp_path_factory.mktemp("run"), *request.param)


def test_same_results(run, serial):
    _, outcomes, _ = run
    worst = 0.0
    for name in serial[0].keys() - {"threads", "cells", "errors"}:
        expected, tolerance = serial[0][name], 1e-5 if name.endswith("f4") else 1e-8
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
    (ranks, threads, _), outcomes, _ = run
    assert sum(each["cells"] for each in outcomes) == pytest.approx(1)
    assert max(each["cells"] for each in outcomes) < 1.15 / ranks
    assert {each["threads"] for each in outcomes} == {min(threads, cores)}


def test_errors_reach_every_rank(run):
    _, outcomes, _ = run
    for outcome in outcomes:
        for expected, message in outcome["errors"].items():
            assert expected in message


def test_one_rank_draws_the_progress_bar(run):
    _, _, stderr = run
    assert stderr.count("correlating:   0%") == 1


def test_ranks_split_the_cores(cores):
    script = "from mpi4py import MPI; from nbodykit_hermes._parallel import thread_count as t\n"
    script += "counts = MPI.COMM_WORLD.gather([t(MPI.COMM_WORLD), t(MPI.COMM_SELF)])\n"
    script += "if counts: print(*sum(counts, []))"
    shares = mpirun(2, "-c", script, threads=10000).stdout.split()
    assert shares == [str(max(1, cores // 2))] * 4
