import importlib

import h5py
import numpy
import pytest
from numpy.testing import assert_allclose

from tests import mocks
from tests.ranks import ROOT

POSITION = numpy.array([[1.5, 2, 3], [40, 5e-3, 6]])


@pytest.fixture
def read(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "recipes")
    open_catalog = importlib.import_module("support.files").open_catalog
    return lambda path, column=None: open_catalog(path, column, 2)["Position"].compute() / 2


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("1.5 2 3\n40   5e-3 6", None),
        ("1.5 2\t3\n40\t5e-3  6\n", None),
        ("# two halos\n\n1.5, 2, 3 # one\r\n\r\n40,0.005,6,\r\n", None),
        ('halos at z = 0\n"Z [Mpc/h]";"X [Mpc/h]";"Y [Mpc/h]"\n3;1.5;2\n6;40;.005\n', None),
        ("# id x y z\nA 1.5 2 3\nB 40 0.005 6\n", None),
        ("z y x\n# all in Mpc/h\nMpc Mpc Mpc\n3 2 1.5\n6 5.0D-03 40\n", None),
        ("0,1,2\n1.5,2,3\n40,0.005,6\n", None),
        (",0,1,2\n0,1.5,2,3\n1,40,0.005,6\n", "1,2,3"),
        ("7\t1.5\t2\t3\n8\t40\t0.005\t6\n", "1,2,3"),
        ("x y z RA DEC Z\n1.5 2 3 150 2 0.1\n40 0.005 6 151 3 nan\n", None),
        ("z X Y Z\n0.1 1.5 2 3\n0.2 40 0.005 6\n", None),
        ("x y z Z\n1.5 2 0.1 3\n40 0.005 0.2 6\n", "x,y,Z"),
        ("z,y,x,mass\n3,2,1.5,\n6,5e\N{MINUS SIGN}3,40,1e13\n", None),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_text(text, column, encoding, read, tmp_path):
    (tmp_path / "cat.txt").write_bytes(text.encode(encoding))
    assert_allclose(read(tmp_path / "cat.txt", column), POSITION)


def test_binary_files(read, tmp_path):
    numpy.save(tmp_path / "cat.npy", POSITION)
    with h5py.File(tmp_path / "cat.hdf5", "w") as file:
        file["PartType1/Coordinates"] = POSITION
    mocks.catalog(POSITION, 100).save(str(tmp_path / "cat"), ["Position"])
    assert_allclose(read(tmp_path / "cat.npy"), POSITION)
    assert_allclose(read(tmp_path / "cat.hdf5", "PartType1/Coordinates"), POSITION)
    assert_allclose(read(tmp_path / "cat"), POSITION)
    with pytest.raises(SystemExit, match="has no 'CMPosition'"):
        read(tmp_path / "cat", "CMPosition")
    numpy.save(tmp_path / "cat.npy", [[1, 2, 3], [4, numpy.nan, 6]])
    with pytest.raises(SystemExit, match=r"row 1 .* finite position"):
        read(tmp_path / "cat.npy")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows of numbers"),
        ("1 2 3 4\n", "which three of its 4 columns"),
        ("ra dec z\n1 2 3\n", "column flag"),
        ("ra dec z\ndeg deg -\n1 2 3\n", "column flag"),
        ("x,y,z\nn/a,2,3\n4,5,6\n", "line 2: .*n/a"),
        ("x,y,z\n,2,3\n4,5,6\n", "line 2: the position is"),
        ("\x1f\x8b\0\n1 2 3\n", "not text"),
        ("1 2 3\n4 5\n", "line 2: 2 columns"),
        ("1,5;2,0;3,1\n", "line 1: .*decimal point"),
        ("1,5 2,0 3,1\n", "which three"),
        ("x y z X Y Z\n1 2 3 4 5 6\n", "leave open which"),
        ("x y Z mass\n1 2 0.1 4\n", "leave open which"),
        ("x y z z\n1 2 3 0.1\n", "all called 'z'"),
        ("nan nan nan\n1 2 3\n", "line 1 .* finite position"),
        ("NA NA NA\n1 2 3\n", "line 1: the position is"),
        ("1 2 3\n4 inf 6\n", "line 2 .* finite position"),
        ("1,2,3\n#DIV/0!,5,6\n", "line 2 .* finite position"),
        ("id,x,y,z\n1,1,2,3\n2,4,5,6\nTotal,5,7,9\n", "line 4: 'Total' is no object"),
    ],
)
def test_refuses_what_it_might_misread(text, message, read, tmp_path):
    (tmp_path / "cat.txt").write_text(text)
    with pytest.raises(SystemExit, match=message):
        read(tmp_path / "cat.txt")
