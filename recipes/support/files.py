"""Your own catalogs: BigFile folders, HDF5 and .npy files, and text."""

from __future__ import annotations

import codecs
import itertools
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy
from mpi4py import MPI
from nbodykit import CurrentMPIComm
from nbodykit.source.catalog import ArrayCatalog, BigFileCatalog, HDFCatalog

NOT_POSITIONS = {"ra", "dec", "redshift", "mass", "id", "vx"}
MISSING = {"na", "n/a", "null", "none", "--"}  # how programs write a value that they do not have
SUMMARIES = {"total", "totals", "sum", "mean", "average"}  # labels of rows that are no objects
NO_POSITION = "give the object a finite position, or remove it"


def open_catalog(path: Path, column: str | None, unit: float) -> Any:
    """The positions in a file, times `unit`, shared among the ranks. Collective.

    `column` names them: a path within a BigFile or HDF5 file, or three columns of a table.
    """
    comm, problem = CurrentMPIComm.get(), None
    structured = path.is_dir() or path.suffix in (".h5", ".hdf5")
    try:
        if not path.exists():
            raise FileNotFoundError("there is no such file")
        if structured:
            # nbodykit's readers fail on rank 0 and leave the others waiting, so each tries alone.
            _open_structured(path, column, MPI.COMM_SELF)
        else:
            read = _read_npy if path.suffix == ".npy" else _read_text
            positions = read(path, column, comm.rank, comm.size)
    except Exception as error:  # each reader has its own kinds
        problem = f"cannot read {path}: {error}"
    for each in comm.allgather(problem):
        if each:
            raise SystemExit(each)
    if structured:
        catalog = _open_structured(path, column, comm)
    else:
        catalog = ArrayCatalog({"Position": positions})
    catalog["Position"] = catalog["Position"] * unit
    return catalog


def _open_structured(path: Path, column: str | None, comm: Any) -> Any:
    group, _, name = (column or "Position").rpartition("/")
    if path.is_dir():
        catalog = BigFileCatalog(str(path), dataset=group or "./", comm=comm)
    else:
        catalog = HDFCatalog(str(path), dataset=group or "/", comm=comm)
    if name not in catalog:
        raise ValueError(f"it has no {name!r}; set its column flag to one of {catalog.columns}")
    catalog["Position"] = catalog[name]
    return catalog


def _read_npy(path: Path, column: str | None, rank: int, size: int) -> Any:
    table = numpy.load(path, mmap_mode="r")
    if table.ndim != 2:
        raise ValueError(f"it must hold one row for each object, not shape {table.shape}")
    first, last = (len(table) * n // size for n in (rank, rank + 1))
    positions = table[first:last, _choose(column, [], table.shape[1])]
    for row in numpy.flatnonzero(~numpy.isfinite(positions).all(axis=1))[:1]:
        raise ValueError(f"row {first + row} has the position {positions[row]}; {NO_POSITION}")
    return positions


def _choose(column: str | None, names: list[str], count: int) -> list[int]:
    """Which of `count` columns hold the position."""
    lower = [name.lower() for name in names]
    if column is not None:
        chosen = [_find(word.strip(), names, count) for word in column.split(",")]
    elif {"x", "y", "z"} <= set(lower):
        # A redshift is often called z or Z too, so the three must be written alike.
        alike = [axes for axes in ("xyz", "XYZ") if set(axes) <= set(names)]
        if len(alike) > 1 or not (alike or count == 3):
            raise ValueError(
                f"its columns {names} leave open which are x, y and z; "
                "name those in its column flag"
            )
        chosen = [_find(axis, names, count) for axis in (alike or ["xyz"])[0]]
    elif count == 3:
        misplaced = any(
            name in set("xyz") - {axis} for name, axis in zip(lower, "xyz", strict=False)
        )
        if misplaced or NOT_POSITIONS & set(lower):
            raise ValueError(
                f"its columns are {names}; name them in the column flag if they are x, y and z"
            )
        chosen = [0, 1, 2]
    else:
        chosen = []
    known = [n for n in chosen if n is not None]
    if not len(chosen) == len(set(known)) == 3:
        raise ValueError(
            f"say which three of its {names or count} columns are the position, "
            "with its column flag, as in 0,1,2"
        )
    return known


def _find(word: str, names: list[str], count: int) -> int | None:
    """The column with this number or name. Case matters only where it tells two names apart."""
    if word.isdecimal():
        return int(word) if int(word) < count else None
    found = [n for n, name in enumerate(names) if name == word]
    found = found or [n for n, name in enumerate(names) if name.lower() == word.lower()]
    if len(found) > 1:
        raise ValueError(
            f"its columns {found} are all called {word!r}; give numbers in its column flag, "
            "as in 0,1,2"
        )
    return found[0] if found else None


def _rows(path: Path) -> Iterator[tuple[int, bool, list[str]]]:
    """The number of each line that is not blank, whether it is a comment, and its fields."""
    with open(path, "rb") as file:
        start = file.read(4096)
    wide = start[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    if b"\0" in start and not wide:
        raise ValueError("it is not text; unpack it, or convert it to BigFile, .hdf5 or .npy")
    with open(path, encoding="utf-16" if wide else "utf-8-sig", errors="replace") as file:
        for number, line in enumerate(file, 1):
            line = re.sub(r"#(N/A|[A-Z/0]+[!?])", "nan", line)  # a spreadsheet's error, no comment
            comment = line.lstrip().startswith("#")
            text = line.lstrip("# \t") if comment else line.partition("#")[0]
            text = re.sub(r"\s*(\[.*?]|\(.*?\))", "", text)  # units in a header
            # Where there are semicolons or tabs, a comma may be a decimal mark, so it is left in.
            mark = ";" if ";" in text else "," if "," in text and "\t" not in text else None
            fields = [field.strip().strip("\"'") for field in text.strip().split(mark)]
            if any(fields):
                yield number, comment, fields


def _filled(fields: list[str]) -> list[str]:
    """The fields without the empty ones at the end, which are missing values or spare commas."""
    end = len(fields)
    while not fields[end - 1]:
        end -= 1
    return fields[:end]


def _number(text: str) -> float:
    # Fortran writes 1.5D+02, and a table that is copied from a paper has typeset minus signs.
    return float(text.upper().replace("D", "E").replace("\N{MINUS SIGN}", "-"))


def _is_number(text: str) -> bool:
    try:
        _number(text.replace(",", "."))
    except ValueError:
        return False
    return True


def _is_data(fields: list[str]) -> bool:
    """Whether a line is the first row, if perhaps a damaged one, and not a title or a header."""
    labels = fields[1:] if fields[0] == "" else fields
    if labels == [str(n) for n in range(len(labels))] and len(labels) >= 3:  # as pandas names them
        return False
    numeric = [_is_number(field) or field.lower() in MISSING for field in fields]
    return numeric[0] or sum(numeric) >= min(3, max(2, len(fields) / 2))


def _names(lines: list[list[str]], row: list[str]) -> list[str]:
    """The names of a row's columns, from the lines above it. Units or notes may follow them."""
    fitting = [line for line in lines if len(_filled(row)) <= len(line) <= len(row)]
    for known in ({"x", "y", "z"}, NOT_POSITIONS):
        for names in reversed(fitting):
            if known & {name.lower() for name in names}:
                return names
    return fitting[-1] if fitting else []


def _read_text(path: Path, column: str | None, rank: int, size: int) -> Any:
    """This rank's rows of a table. A line above the numbers may name the columns."""
    rows, above = _rows(path), []
    for first in rows:
        if not first[1] and _is_data(_filled(first[2])):
            break
        above.append(_filled(first[2]))
    else:
        raise ValueError("it holds no rows of numbers")
    names = _names(above, first[2])
    count = len(names or _filled(first[2]))
    chosen = _choose(column, names, count)

    def positions() -> Iterator[list[float]]:
        data = (row for row in itertools.chain([first], rows) if not row[1])
        for number, _, fields in itertools.islice(data, rank, None, size):
            if fields[0].lower().rstrip(":") in SUMMARIES:
                raise ValueError(f"line {number}: {fields[0]!r} is no object; put a # before it")
            if not len(_filled(fields)) <= count <= len(fields):
                raise ValueError(
                    f"line {number}: {len(fields)} columns, and the first row has {count}; "
                    "complete the line, or put a # before it"
                )
            try:
                position = [_number(fields[n]) for n in chosen]
            except ValueError:
                raise ValueError(
                    f"line {number}: the position is {[fields[n] for n in chosen]}; write plain "
                    "numbers, with a decimal point"
                ) from None
            if not all(map(math.isfinite, position)):
                raise ValueError(f"line {number} has the position {position}; {NO_POSITION}")
            yield position

    return numpy.fromiter(positions(), ("f8", 3))
