"""Reading a catalog in chunks. Every row that any algorithm uses passes through here."""

from __future__ import annotations

import hashlib
import math
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy

from .. import _checks
from .._parallel import summed
from ..kernels._hash import uniforms
from ..windows._base import Array
from ._byte_order import require_unswapped
from ._census import Census
from ._columns import Columns

CHUNK = 1 << 21  # rows that a rank reads at once
SAMPLED = 100_000  # the most positions of a catalog that are compared with those of another
LARGEST = 1e50  # the limit on a weight or a value, and on its inverse; sums hold 4th powers
COLUMNS = {"position": "Position", "weight": "Weight", "value": "Value", "selection": "Selection"}


class Chunk(NamedTuple):
    """Some selected rows of a catalog. The arrays may be the user's, so do not change them."""

    position: Array
    weight: Array
    #: The marked weight m, which is Weight times Value.
    marked: Array


@dataclass(frozen=True)
class Totals:
    """Sums over all selected objects, of their weights w and their marked weights m."""

    N: int
    W: float  # sum of w
    w2: float  # sum of (w / W)^2
    w3: float  # sum of (w / W)^3
    w4: float  # sum of (w / W)^4
    m1: float  # sum of m / W, which is the mean of the field
    m2: float  # sum of (m / W)^2
    m3: float  # sum of (m / W)^3
    common_weight: float | None  # m / W, if all objects have the same


class _RunningSums:
    """The sums behind `Totals`, over the chunks that this rank has read so far."""

    def __init__(self) -> None:
        self._sums = numpy.zeros(10)
        self._lowest, self._highest = math.inf, -math.inf

    def add(self, chunk: Chunk) -> None:
        w, m, copies = chunk.weight, chunk.marked, 1
        if len(w) and w.strides == m.strides == (0,):  # one number, broadcast
            w, m, copies = w[:1], m[:1], len(w)
        of_w = _powers(w)
        self._sums += copies * numpy.array(
            [len(w), abs(w).sum(), *of_w, *(of_w if m is w else _powers(m))]
        )
        self._lowest = m.min(initial=self._lowest)
        self._highest = m.max(initial=self._highest)

    def totals(self, comm: Any) -> Totals:
        N, size, W, w2, w3, w4, m1, m2, m3, _ = summed(comm, self._sums).tolist()
        if N == 0:
            raise ValueError("the catalog is empty, or its Selection column keeps no object")
        if abs(W) <= 1e-10 * size:
            raise ValueError(
                "the weights sum to zero, so there is no mean density; "
                "put a quantity of zero mean in the Value column, not in Weight"
            )
        lowest = comm.allreduce(self._lowest, op=min)
        highest = comm.allreduce(self._highest, op=max)
        common = float(lowest / W) if lowest == highest else None
        of_w = w2 / W**2, w3 / W**3, w4 / W**4
        return Totals(int(N), W, *of_w, m1 / W, m2 / W**2, m3 / W**3, common)


def _powers(x: Array) -> list[float]:
    """The sums of x, x^2, x^3 and x^4."""
    square = x * x
    return [x.sum(), square.sum(), (square * x).sum(), (square * square).sum()]


def box_of(source: Any, BoxSize: Any) -> Array:
    """The sides of the box: `BoxSize`, or else the source's."""
    if BoxSize is None:
        BoxSize = source.attrs.get("BoxSize")
    if BoxSize is None:
        raise ValueError("the catalog has no attrs['BoxSize']; pass BoxSize=")
    return _checks.triple("BoxSize", BoxSize)


def catalog_attrs(catalog: Catalog, box: Array) -> dict[str, Any]:
    """What a mesh or a result records of its catalog, under the names that nbodykit uses."""
    N, W, w2 = catalog.totals.N, catalog.totals.W, catalog.totals.w2
    return {**catalog.names, "N": N, "W": W, "W2": w2 * W**2, "shotnoise": float(box.prod()) * w2}


def require_box(sources: dict[str, Any], box: Array, owner: str, cure: str) -> None:
    """Refuse sources whose attrs name another box than that of `owner`."""
    for name, source in sources.items():
        known = source.attrs.get("BoxSize")
        if known is not None and not numpy.allclose(box_of(source, None), box, _checks.ROUNDING, 0):
            raise ValueError(f"{name} has BoxSize {known}, but {owner} has {box}; {cure}")


class Catalog:
    """The checked rows of an nbodykit catalog, which can be read many times, chunk by chunk.

    `names` gives the column for each of the roles in `COLUMNS`. A catalog that outlives the call
    which made it needs a `snapshot` of any arrays in memory. All methods are collective.
    """

    _sums: _RunningSums | None = None  # once all the chunks have been read
    _totals: Totals | None = None

    def __init__(self, source: Any, names: dict[str, Any], snapshot: bool = False) -> None:
        self.comm, self.names = source.comm, names
        self._columns = Columns(source, names, snapshot)
        self._size = self._columns.size
        sizes, roles = zip(*self.comm.allgather((self._size, self._columns.roles)), strict=True)
        #: The rows of all ranks, if there are no weights and no selection; else 0.
        self.plain_size = 0 if set().union(*roles) & {"weight", "selection"} else sum(sizes)
        #: The rows of all ranks, selected or not.
        self.size: int = sum(sizes)
        self.rounds = -(-max(sizes) // CHUNK)
        self._census: Census | None = None
        # What was projected stays as it is, whatever becomes of the file that it was read from.
        self._digest = self.comm.bcast(uuid.uuid4().bytes) if snapshot else None
        self._held: dict[str, Array] | None = None  # a lone chunk, which is read only once
        self._fingerprints: dict[int, Any] = {}  # each chunk's size and extremes, as first read

    def chunks(self, single: bool = False) -> Iterator[Chunk]:
        """Yield `rounds` chunks on every rank, empty ones where the rank has run out.

        With `single`, positions that are stored in single precision stay so, which saves a copy.
        """
        sums = None if self._sums else _RunningSums()
        for chunk in self._chunks(single):
            if sums:
                sums.add(chunk)
            yield chunk
        self._sums = self._sums or sums

    @property
    def totals(self) -> Totals:
        """The sums of the weights, which cost nothing once the `chunks` have been read."""
        if self._totals is None:
            for _ in () if self._sums else self.chunks(single=True):
                pass
            assert self._sums is not None
            self._totals = self._sums.totals(self.comm)
        return self._totals

    def _chunks(self, single: bool) -> Iterator[Chunk]:
        for data in self._read() if self._held is None else [self._held]:
            position = data["position"] if single else data["position"].astype("f8", copy=False)
            weight = data.get("weight", numpy.broadcast_to(1.0, len(position)))
            yield Chunk(position, weight, weight * data["value"] if "value" in data else weight)

    @property
    def census(self) -> Census:
        """The count, the bounds and a sample of the positions, taken during the first reading."""
        if self._census is None:
            for _ in self._read():
                pass
        assert self._census is not None
        return self._census

    @property
    def bounds(self) -> Array:
        """The lowest and the highest corner of the selected positions. Collective."""
        return self.census.bounds

    @property
    def digest(self) -> bytes:
        """A hash of all ranks' selected rows. That of a snapshot is its own. Collective."""
        if self._digest is None:
            mine = hashlib.sha256()
            for position, weight, marked in self.chunks(single=True):
                for column in (position, weight, marked)[: 2 + (marked is not weight)]:
                    mine.update(f"{column.dtype}{column.shape}".encode())
                    mine.update(numpy.ascontiguousarray(column).data)
            self._digest = hashlib.sha256(b"".join(self.comm.allgather(mine.digest()))).digest()
        return self._digest

    def has_rows_of(self, other: Catalog) -> bool:
        """Whether two catalogs hold the same rows, in the same order. Collective."""
        if other is self:
            return True
        return not self.comm.allreduce(self._size != other._size) and self.digest == other.digest

    def shares_objects(self, other: Catalog) -> bool:
        """Whether two catalogs have a position in common, judged by samples. Collective."""
        share = SAMPLED / max(self.comm.allreduce(each._size) for each in (self, other))

        def sample(catalog: Catalog) -> set[float]:
            keys = []
            for position, _, _ in catalog.chunks():
                hashed = uniforms(position.astype("f4").view("i4").astype("i8"), 0)[:, 0]
                keys += hashed[hashed < share].tolist()
            return set().union(*self.comm.allgather(keys))

        return not sample(self).isdisjoint(sample(other))

    def _read(self) -> Iterator[dict[str, Array]]:
        """Yield the chunks from the source. The first reading also takes the `census`."""
        census, largest = None, dict.fromkeys(("weight", "value"), 0.0)
        for start in range(0, self.rounds * CHUNK, CHUNK):
            data, ranges = self._columns.read(slice(start, start + CHUNK))
            seen = len(data["position"]), [each.tolist() for each in ranges.values()]
            if self.comm.allreduce(self._fingerprints.setdefault(start, seen) != seen):
                raise ValueError(
                    "the catalog gave other rows when it was read again; leave its file unchanged "
                    "while it is in use, and compute any column that draws random numbers first"
                )
            if self._census is None:
                part = Census.of(data["position"], ranges["position"], data.get("weight"))
                census = census.joined(part) if census else part
                for role in largest.keys() & ranges.keys() if part.N else ():
                    largest[role] = max(largest[role], abs(ranges[role]).max())
            yield data
        if self._census is None:
            census = census and census.over(self.comm)
            if not census or not census.N:
                selection = self.names.get("selection")
                raise ValueError(
                    "the catalog is empty"
                    + (f", or its column {selection!r} keeps no object" if selection else "")
                    + "; check the file, and the cuts. Those on a FITS file need repair_byte_order"
                )
            require_unswapped(self.comm, self.names["position"], census.sample)
            self._require_range(largest)
            self._census, self._held = census, data if self.rounds == 1 else None

    def _require_range(self, largest: dict[str, float]) -> None:
        sizes = numpy.max(self.comm.allgather(list(largest.values())), axis=0)
        for role, size in zip(largest, sizes, strict=True):
            if size and not 1 / LARGEST <= size <= LARGEST:
                raise ValueError(
                    f"column {self.names[role]!r} reaches {size:.0e}, outside {1 / LARGEST:g} to "
                    f"{LARGEST:g}; rescale it, or check its type and byte order"
                )


class Subset(Catalog):
    """A catalog with its marked weights times `factor`, or one random `half` of its objects."""

    def __init__(
        self, whole: Catalog, factor: float = 1.0, half: bool | None = None, seed: int = 0
    ) -> None:
        vars(self).update(vars(whole), _sums=None, _totals=None, _digest=None)
        self._whole, self._factor, self._half = whole, factor, half
        self._salt = int(numpy.random.SeedSequence(seed).generate_state(1)[0])

    def _chunks(self, single: bool) -> Iterator[Chunk]:
        for position, weight, marked in self._whole.chunks():
            kept: Any = slice(None)
            if self._half is not None:
                kept = (uniforms(position.view("i8"), self._salt)[:, 0] < 0.5) == self._half
            yield Chunk(position[kept], weight[kept], self._factor * marked[kept])


class UnknownObjects(Catalog):
    """Stands for the objects behind an ordinary mesh, of which only the `mean` is known.

    It has no rows and no shot noise, so the estimators need no special case for such a mesh.
    """

    def __init__(self, comm: Any, mean: float) -> None:
        self.comm, self._totals = comm, Totals(0, 1.0, 0.0, 0.0, 0.0, mean, 0.0, 0.0, None)

    def _chunks(self, single: bool) -> Iterator[Chunk]:
        return iter(())
