"""Symmetries that hold for any catalog."""

import numpy
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

from nbodykit_hermes import DaubechiesMesh, FilteredCorrelation
from nbodykit_hermes.catalog import _catalog
from tests import classes
from tests.classes import BOX, assert_close, catalog

pytestmark = pytest.mark.filterwarnings(
    "ignore::nbodykit_hermes.ResolutionWarning", "ignore:zeta_H is", "ignore:the positions of"
)


def examples(count):
    return settings(
        max_examples=count, derandomize=True, database=None, deadline=None, phases=[Phase.generate]
    )


@st.composite
def objects(draw):
    """Positions in sides of the box, often on its faces or on each other; and weights."""
    count = draw(st.integers(3, 12))
    position = draw(arrays("f8", (count, 3), elements=st.floats(-1, 2)))
    return position, draw(arrays("f8", count, elements=st.floats(0.1, 10)))


def triples(elements):
    return st.tuples(elements, elements, elements).map(numpy.array)


def powers_of_ten(most):
    return st.floats(-most, most).map(lambda exponent: 10**exponent)


def field(position, weight, box, Nmesh):
    return DaubechiesMesh(catalog(position * box, weight, box), Nmesh, dtype="f8")


def xi(position, weight, unit=1.0):
    cat = catalog(position * BOX * unit, weight, BOX * unit)
    return 1 + classes.xi(cat, unit, Nmesh=12, exact_below=None, dtype="f8")


@examples(30)
@given(objects(), triples(st.floats(1, 1e4)), triples(st.integers(2, 9)))
def test_mass_is_conserved(rows, box, Nmesh):
    assert_allclose(field(*rows, box, Nmesh).to_real_field(normalize=False).csum(), rows[1].sum())


@examples(20)
@given(objects(), triples(st.integers(2, 9)), triples(st.integers(-20, 20)))
def test_whole_cells_roll_the_mesh(rows, Nmesh, shift):
    position, weight = rows
    still, moved = (field(x, weight, BOX, Nmesh) for x in (position, position + shift / Nmesh))
    assert_close(moved.compute().value, numpy.roll(still.compute().value, shift, (0, 1, 2)), 1e-9)


@examples(15)
@given(objects(), st.data(), triples(st.integers(-20, 20)), powers_of_ten(20), powers_of_ten(6))
def test_xi_ignores_order_chunks_shifts_and_units(rows, data, shift, mass, length):
    position, weight = rows
    order = data.draw(st.permutations(range(len(weight))))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_catalog, "CHUNK", data.draw(st.integers(1, 12)))
        ours = xi(position[order] + shift / 12, mass * weight[order], length)
    assert_allclose(ours, xi(position, weight), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(("r12", "r13", "seed"), [(5, 5, 0), (6, 9.5, 2)])
def test_the_sides_may_be_swapped(r12, r13, seed):
    """The angles include 0 and pi. The sides are short enough for zeta to stand out."""
    a, b = (
        classes.triangles(catalog(), r12=one, r13=two, Nmesh=16, seed=seed + n).corr
        for n, (one, two) in enumerate([(r12, r13), (r13, r12)])
    )
    sigma = numpy.hypot(a["zeta_sampling_error"], b["zeta_sampling_error"])
    assert (abs(a["zeta"] - b["zeta"]) < 5 * sigma).all()
    assert sigma.max() < 0.1 * abs(a["zeta"]).max()
    assert_close(a["zeta_H"], b["zeta_H"])


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    result = FilteredCorrelation(catalog(), Nmesh=12, edges=classes.EDGES)
    return result, tmp_path_factory.mktemp("saved") / "xi.json"


NOTES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.text(max_size=4)
    | arrays(st.sampled_from(["f4", "f8", "i8", "u8", "?"]), st.integers(0, 3)),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=3)
    ),
    max_leaves=5,
)


@examples(30)
@given(arrays("f8", 3), NOTES)
def test_saving_and_loading_is_the_identity(saved, values, note):
    result, path = saved
    result.corr.data["corr"], result.attrs["note"] = values, note
    result.save(path)
    loaded = FilteredCorrelation.load(path)
    assert_array_equal(loaded.corr["corr"], values)
    assert_equal(loaded.attrs, result.attrs)
