"""Catalogs and settings as they really come give the result of clean ones."""

import functools
import inspect

import fitsio
import h5py
import numpy
import pytest
from nbodykit.base.catalog import column
from nbodykit.cosmology import Planck15
from nbodykit.io.stack import FileStack
from nbodykit.source import catalog as readers
from nbodykit.transform import ConcatenateSources, StackColumns
from numpy.testing import assert_allclose, assert_array_equal

from nbodykit_hermes import DaubechiesMesh, FilteredCorrelation, dropin, repair_byte_order
from nbodykit_hermes.catalog import _catalog
from tests import classes, mocks
from tests.classes import BOX, EDGES, POINTS, WEIGHT, assert_close, catalog, name_of

pytestmark = pytest.mark.filterwarnings(
    "ignore::nbodykit_hermes.ResolutionWarning",
    "ignore:zeta_H is",
    "error:the positions of",
    "error:randoms",
)
N = len(POINTS)
ROWS = numpy.rec.fromarrays([POINTS, WEIGHT], [("Position", "f4", 3), ("Weight", "f4")])


@functools.cache
def clean(measure):
    return measure(catalog())


def csv(path):
    numpy.savetxt(path, numpy.c_[POINTS, WEIGHT])
    cat = readers.CSVCatalog(path, ["x", "y", "z", "Weight"])
    cat["Position"] = StackColumns(cat["x"], cat["y"], cat["z"])
    return cat


def hdf5(path):
    with h5py.File(path, "w") as file:
        file["Position"], file["Weight"] = POINTS.astype(">f4"), WEIGHT.astype("i4")
    return readers.HDFCatalog(path)


def fits(path):
    fitsio.write(path, numpy.asarray(ROWS))
    return readers.FITSCatalog(path)


def bigfile(path):
    catalog().save(path, ["Position", "Weight"])
    return readers.BigFileCatalog(path)


def binary(path, position=POINTS):
    numpy.append(position, WEIGHT).astype(">f8").tofile(path)
    return readers.BinaryCatalog(path, [("Position", (">f8", 3)), ("Weight", ">f8")])


def gadget(path):
    header = numpy.zeros(64, "i4")
    header[1] = header[25] = N
    blocks = header, ROWS["Position"], 0 * ROWS["Position"], numpy.arange(N), ROWS["Weight"]
    with open(path, "wb") as file:
        for block in blocks:
            marker = numpy.int32(block.nbytes).tobytes()
            file.write(marker + block.tobytes() + marker)
    cat = readers.Gadget1Catalog(path, ptype=1)
    cat["Weight"] = cat["Mass"]
    return cat


def from_file(reader, folder):
    cat = reader(str(folder / "catalog"))
    cat.attrs["BoxSize"] = BOX
    return cat


READERS = [csv, hdf5, fits, bigfile, binary, gadget]


def strided():
    table = numpy.asfortranarray(numpy.repeat(numpy.c_[POINTS, WEIGHT], 2, axis=0))
    table.flags.writeable = False
    return catalog(table[::-2, :3], table[::-2, 3])


def among_junk():
    return catalog(numpy.repeat(POINTS, 2, axis=0) + [[0], [numpy.nan]] * N, WEIGHT.repeat(2))


class OwnDefault(readers.ArrayCatalog):
    @column(is_default=True)
    def Weight(self):
        return self.make_column(WEIGHT)


KINDS = {
    "big-endian": lambda: catalog(POINTS.astype(">f8"), WEIGHT.astype(">f4")),
    "records": lambda: readers.ArrayCatalog(ROWS, BoxSize=numpy.float32(BOX)),
    "bytes": lambda: catalog(weight=WEIGHT.astype("u1"), box=[BOX] * 3),
    "integer masses": lambda: catalog(weight=WEIGHT.astype("i8") * 10**11, box=int(BOX)),
    "1e13 in f4": lambda: catalog(weight=(2.0**43 * WEIGHT).astype("f4"), box=numpy.array([BOX])),
    "1e-13 in f4": lambda: catalog(weight=(2.0**-43 * WEIGHT).astype("f4")),
    "strided": strided,
    "nothing masked": lambda: catalog(numpy.ma.array(POINTS), numpy.ma.array(WEIGHT)),
    "sliced": lambda: among_junk()[::2],
    "cut": lambda: among_junk()[numpy.arange(2 * N) % 2 == 0].view(),
    "concatenated": lambda: ConcatenateSources(catalog()[100:], catalog()[:0], catalog()[:100]),
    "a default of its own": lambda: OwnDefault({"Position": POINTS}, BoxSize=BOX),
    "centered": lambda: catalog(POINTS - BOX * (POINTS >= BOX / 2)),
    "at L": lambda: catalog(numpy.where(POINTS == 0, BOX, POINTS)),
    "pushed out": lambda: catalog(POINTS + [0, 0, BOX] * (1.0 * (POINTS < 9) - (POINTS > 55))),
}


@pytest.mark.parametrize("reader", READERS, ids=name_of)
def test_readers(reader, tmp_path, monkeypatch):
    monkeypatch.setattr(_catalog, "CHUNK", 200)
    cat = from_file(reader, tmp_path)
    for measure in (classes.mesh, classes.pairs):  # the two ways in
        assert_close(measure(cat), clean(measure))


def test_cuts_on_a_big_endian_file(tmp_path):
    cat, keep = from_file(fits, tmp_path), WEIGHT > 50
    expected = classes.mesh(catalog(POINTS[keep], WEIGHT[keep]))
    for misread in (cat[cat["Weight"] > 50], cat[cat["Weight"] < 50], cat.persist()):
        with pytest.raises(ValueError, match="repair_byte_order"):
            classes.mesh(misread)
    repaired = repair_byte_order(cat)
    assert_array_equal(repaired["Weight"].compute(), WEIGHT)
    assert_close(classes.mesh(repaired[repaired["Weight"] > 50]), expected)
    assert_close(classes.mesh(cat[10:200]), classes.mesh(catalog(POINTS[10:200], WEIGHT[10:200])))
    cat["Selection"] = cat["Weight"] > 50
    assert_close(classes.mesh(cat), expected)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_swapped_bytes_are_told_from_tiny_positions(dtype):
    few, lattice = POINTS[6:14].round(), 8.0 * numpy.indices((8, 8, 8)).reshape(3, -1).T
    for swapped in (few.astype(dtype).byteswap(), lattice.astype(dtype).byteswap()):
        with pytest.raises(ValueError, match="bytes seem to be swapped"):
            classes.mesh(mocks.catalog(swapped, BOX))
    with pytest.raises(ValueError, match="bytes seem to be swapped"):  # and then changed units
        classes.mesh(mocks.catalog(POINTS.round().astype(dtype).byteswap() * 1000, BOX))
    for x, tiny in ((few, numpy.geomspace(1e-36, 1e-22, 8)), (POINTS, 1e-30)):
        near, on = (x * [0, 1, 1] + numpy.outer(each, [1, 0, 0]) for each in (tiny, 0))
        with pytest.warns(UserWarning, match="the positions of"):  # which lie on one face
            fields = [classes.mesh(mocks.catalog(each.astype(dtype), BOX)) for each in (near, on)]
        assert_close(*fields)


def test_an_ordinary_mesh_of_a_big_endian_file(tmp_path):
    ours, expected = (
        FilteredCorrelation(cat.to_mesh(16), edges=EDGES).corr["corr"]
        for cat in (from_file(fits, tmp_path), catalog())
    )
    assert_close(ours, expected)


def test_nbodykits_readers_are_left_alone():
    assert FileStack.read.__code__.co_filename == inspect.getfile(FileStack)


@pytest.mark.parametrize("kind", KINDS)
def test_columns_and_positions(kind):
    for measure in (classes.mesh, classes.pairs):
        assert_close(measure(KINDS[kind]()), clean(measure))


@pytest.mark.parametrize("measure", classes.ALL, ids=name_of)
@pytest.mark.parametrize("unit", [1000, 1 / 64], ids=["kpc", "unit box"])
def test_every_class_on_all_at_once(measure, unit):
    moved = unit * (POINTS - BOX * (POINTS >= BOX / 2))
    position = moved.astype(">f8") if unit > 1 else moved.astype("f4")
    weight = WEIGHT.astype("i8") * 10**11 if unit > 1 else (2.0**-43 * WEIGHT).astype("f4")
    before = position.copy(), weight.copy()
    cat = catalog(position[::-1], weight[::-1], unit * BOX)
    assert_close(measure(cat, unit), clean(measure))
    assert_array_equal(position, before[0])
    assert_array_equal(weight, before[1])
    assert cat.attrs == {"BoxSize": unit * BOX} and len(cat.columns) == 4


@pytest.mark.parametrize("measure", classes.ALL, ids=name_of)
def test_one_ulp_from_a_face(measure):
    just_under = numpy.where(POINTS == 0, numpy.nextafter(BOX, 0), POINTS)
    just_under[0, 0] = -1e-300  # which wraps to exactly L
    # An object that crosses a face gets other random rotations.
    tolerance = 2e-3 if measure is classes.zeta else 2e-5
    assert_close(measure(catalog(just_under)), clean(measure), tolerance)


def test_integer_positions():
    for measure in (classes.xi, classes.pairs):
        assert_close(measure(catalog(POINTS.astype("i2"))), measure(catalog(POINTS // 1)))


def test_unselected_rows_may_hold_anything():
    cat = among_junk()
    cat["Selection"] = numpy.arange(2 * N) % 2 == 0
    assert_close(classes.xi(cat), clean(classes.xi))


def test_a_file_that_is_written_again_is_read_again(tmp_path):
    for measure in (classes.mesh, classes.pairs):
        old = from_file(functools.partial(binary, position=POINTS[::-1]), tmp_path)
        old["Position"].compute()  # which nbodykit keeps
        measure(old)
        assert_close(measure(from_file(binary, tmp_path)), clean(measure))


def test_a_mesh_keeps_its_objects():
    position = POINTS.copy()
    mesh = DaubechiesMesh(catalog(position), 16)
    position[:] = 0
    assert_close(classes.xi(mesh), clean(classes.xi))


@pytest.mark.parametrize("unit", [1e13, 1e-13])
def test_values_of_any_size(unit):
    ours = classes.zeta(catalog(Value=numpy.full(N, unit)))
    assert_close(ours / unit ** numpy.repeat([3, 4], 3), clean(classes.zeta), 1e-4)


@pytest.mark.parametrize("measure", [classes.xi, classes.direct, classes.pairs], ids=name_of)
def test_a_long_box_of_two_copies(measure):
    """Pairs and triplets double, and so does the volume; only the distinct shares differ."""
    long = catalog(
        numpy.r_[POINTS, POINTS + BOX * numpy.eye(3)[1]], numpy.tile(WEIGHT, 2), [BOX, 2 * BOX, BOX]
    )
    options = {"Nmesh": (16, 32, 16)} if measure is classes.xi else {}
    assert_close(measure(long, **options), clean(measure), 0.02)


def counted(edges):
    """xi by brute force."""
    d = numpy.linalg.norm((POINTS[:, None] - POINTS + BOX / 2) % BOX - BOX / 2, axis=-1)
    products = numpy.outer(WEIGHT, WEIGHT) * (1 - numpy.eye(N))
    shares = numpy.histogram(d, edges, weights=products)[0] / products.sum()
    return shares * BOX**3 / (4 / 3 * numpy.pi * numpy.diff(numpy.power(edges, 3.0))) - 1


@pytest.mark.parametrize(
    "edges", [numpy.geomspace(0.5, 32, 6), [0, 5, 20], [9, 32], numpy.float32([3, 32.000002])]
)
def test_edges_on_an_odd_mesh(edges):
    result = FilteredCorrelation(catalog(), Nmesh=(33, 27, 31), edges=edges, exact_below="auto")
    assert_allclose(1 + result.corr["corr"], 1 + counted(edges), rtol=0.01)


def test_counters_reach_half_the_box():
    edges = numpy.array([1.1, 9.1, BOX / 2])
    assert_allclose(1 + classes.pairs(catalog(), edges=edges), (1 + counted(edges)) * (1 - 1 / N))
    deep = classes.pairs(catalog(), mode="projected", pimax=BOX / 2).reshape(3, -1)
    assert_allclose(deep[:, :8].ravel(), classes.pairs(catalog(), mode="projected", pimax=8))


@pytest.mark.slow
def test_counts_past_32_bits():
    """Each of 70,000 objects pairs with all at the other of two places, 2.45e9 times in all."""
    x = numpy.repeat([[10.0, 30, 30], [34, 30, 30]], 35_000, axis=0)
    with pytest.warns(UserWarning, match="the positions of"):
        result = dropin.SimulationBox2PCF("1d", mocks.catalog(x, BOX), [16, 31])
    assert_allclose(result.D1D2["npairs"], 2 * 35_000**2, rtol=0.01)


def test_negative_right_ascensions():
    randoms = classes.on_sky(mocks.poisson(600, BOX, 3))
    ours, expected = (
        dropin.SurveyData2PCF("1d", classes.on_sky(POINTS, negative=sign), randoms, EDGES, Planck15)
        for sign in (True, False)
    )
    assert_close(ours.corr["corr"], expected.corr["corr"])


@pytest.mark.filterwarnings("ignore:when using analytic randoms")
def test_angles_in_a_centered_box():
    ours, expected = (
        classes.pairs(catalog(POINTS[6:] - shift, WEIGHT[6:]), mode="angular")
        for shift in (BOX / 2, 0)
    )
    assert_close(ours, expected)
