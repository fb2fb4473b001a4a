import re

import numpy
import pytest
from matplotlib.image import imread

from tests import mocks
from tests.ranks import ROOT, mpirun


def test_quickstart(tmp_path):
    options = "--BoxSize", 300, "--Nmesh", 80
    text = mpirun(2, ROOT / "recipes" / "quickstart.py", *options, cwd=tmp_path).stdout
    _, xi, q, _ = (part.splitlines() for part in text.split("\n\n"))
    assert "xi(r) took" in xi[0] and "Q(theta) took" in q[0]
    xi, q = numpy.loadtxt(xi[2:]), numpy.loadtxt(q[2:])
    assert xi.shape == (28, 2) and q.shape == (20, 6)
    assert 0.2 < xi[0, 1] < 0.8  # b^2 times linear theory's 0.23 at 13 Mpc/h
    assert imread(tmp_path / "quickstart.png").std() > 0.05


def numbers(text):
    return numpy.array(re.findall(r"-?\d+\.\d+|\bnan\b", text), float)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Runs a recipe at a tiny size. They share one cache of mocks."""
    folder = tmp_path_factory.mktemp("recipes")
    tiny = "--particles", 32, "--steps", 3, "--smallest-halo", 2, "--cache", folder / "mocks"

    def run(name, ranks, *flags, mocks=True):
        flags = (*flags, *tiny, "--BoxSize", 240, "--Nmesh", 32) if mocks else flags
        text = mpirun(ranks, ROOT / "recipes" / f"{name}.py", *flags, cwd=folder).stdout
        assert imread(folder / f"{name}.png").std() > 0.05
        assert text.count("Wrote") == 1
        return text

    return run


def test_windows(run):
    run("windows", 1, mocks=False)


def test_binning(run):
    rows = [line for line in run("binning", 2, "--realizations", 2).splitlines() if "a = " in line]
    xi = [numbers(row[38:])[0] for row in rows]
    assert len(xi) == 24
    assert 0.03 < xi[0] < 0.08  # linear theory has 0.055 at 25 Mpc/h
    assert xi[0] > xi[1] > xi[2] > xi[3]


def test_linear_bias_and_the_cache(run):
    text = run("linear_bias", 2, "--realizations", 6)
    assert "simulating seed 6" in text
    b1 = [numbers(line)[0] for line in text.splitlines() if line.split()[:1] == ["40"]]
    assert len(b1) == 3 and min(b1) > 1
    assert "simulating" not in run("convergence", 1, "--Nrot", 20, "--radii", 12)


TRIANGLES = "--realizations", 6, "--modes", 3, "--radii", 12, "--sampling", 0.3


def test_matter_q(run):
    rows = [line for line in run("matter_q", 2, *TRIANGLES).splitlines() if "unfiltered" in line]
    assert len(rows) == 4
    _, filtered, _, unfiltered, _ = numbers(rows[0])
    assert filtered < unfiltered


def test_halo_q(run):
    fits = [line for line in run("halo_q", 2, *TRIANGLES).splitlines() if "BiasFit" in line]
    assert ["bs2" in line for line in fits] == [False, True] * 2
    assert numpy.isfinite(numbers("".join(fits))).all()


def test_convergence_on_a_users_file(run, tmp_path):
    path = tmp_path / "halos.csv"
    numpy.savetxt(path, 1000 * mocks.thomas(300, 10, 10, 240, seed=1), delimiter=",")
    flags = "--halos", path, "--halos-unit", 0.001, "--BoxSize", 240, "--Nmesh", 40
    text = run("convergence", 3, *flags, "--Nrot", 500, "--radii", 10, mocks=False)
    assert f"{len(numpy.loadtxt(path, delimiter=','))} halos" in text
    errors = [numbers(line)[0] for line in text.splitlines() if "quadrature" in line]
    assert errors[2] < errors[0] / 2
