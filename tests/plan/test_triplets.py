"""What the plan for a three-point function leaves out."""

import numpy
import pytest

from nbodykit_hermes.mesh._painter import Painter
from tests import classes, mocks
from tests.classes import BOX

pytestmark = pytest.mark.filterwarnings(
    "ignore::nbodykit_hermes.ResolutionWarning", "ignore:zeta_H is"
)


@pytest.mark.parametrize("case", ["two spheres", "three spheres", "cross", "survey"])
def test_direct_sums_paint_no_mesh(case, monkeypatch):
    """A jackknife is the exception: its regions are measured on a mesh."""

    def refuse(*arguments, **options):
        raise AssertionError("a mesh was painted")

    uniform = mocks.catalog(mocks.poisson(1500, BOX, 3), BOX)
    options = {
        "two spheres": {},
        "three spheres": {"spheres": 3},
        "cross": {"third": uniform},
        "survey": {"randoms": uniform, "periodic": False},
    }[case]
    monkeypatch.setattr(Painter, "__init__", refuse)
    assert numpy.isfinite(classes.direct(classes.catalog(), **options)).all()
    with pytest.raises(AssertionError, match="a mesh was painted"):
        classes.zeta(classes.catalog(), **options)
