import numpy
from matplotlib.image import imread
from numpy.testing import assert_allclose

from tests.ranks import ROOT, mpirun


def test_density_pdf(tmp_path):
    options = "--BoxSize", 400, "--Nmesh", 60
    text = mpirun(1, ROOT / "recipes" / "density_pdf.py", *options, cwd=tmp_path).stdout
    _, count, raw, variance, linear, *_ = numpy.loadtxt(text.splitlines()[1:4]).T
    assert_allclose(raw - variance, 1 / count, rtol=0.03)
    assert_allclose(variance, linear, rtol=0.35)  # the box holds few independent spheres
    assert imread(tmp_path / "density_pdf.png").std() > 0.05
