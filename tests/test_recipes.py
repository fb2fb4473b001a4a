import numpy
from matplotlib.image import imread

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
