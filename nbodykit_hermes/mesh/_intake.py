"""Reading a catalog in chunks. Every row that any algorithm uses passes through here."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy

from .. import _checks
from ..kernels._hash import uniforms
from ..windows._base import Array
from ._byte_order import require_unswapped
from ._census import Census
from ._columns import Columns

CHUNK = 1 << 21  # rows that a rank reads at once
SAMPLED = 100_000  # the most positions of a catalog that are compared with those of another
LARGEST = 1e50  # weight or value, and the inverse of the smallest: sums hold the cubes of both
COLUMNS = {"position": "Position", "weight": "Weight", "value": "Value", "selection": "Selection"}


class Chunk(NamedTuple):
    """Selected rows, in double precision, not to be changed. The mass is Weight times Value."""

    position: Array
    weight: Array
    mass: Array


def box_of(source: Any, BoxSize: Any) -> Array:
    """The sides of the box: `BoxSize`, or else the source's."""
    if BoxSize is None:
        BoxSize = source.attrs.get("BoxSize")
    if BoxSize is None:
        raise ValueError("the catalog has no attrs['BoxSize']; pass BoxSize=")
    return _checks.triple("BoxSize", BoxSize)


def require_box(sources: dict[str, Any], box: Array, owner: str, cure: str) -> None:
    """Refuse sources whose attrs name another box than that of `owner`."""
    for name, source in sources.items():
        known = source.attrs.get("BoxSize")
        if known is not None and not numpy.allclose(box_of(source, None), box, _checks.ROUNDING, 0):
            raise ValueError(f"{name} has BoxSize {known}, but {owner} has {box}; {cure}")


class Intake:
    """The rows of a catalog, which can be gone through many times. Collective.

    One that outlives the call which made it needs a `snapshot` of any arrays in memory.
    """

    def __init__(self, source: Any, names: dict[str, Any], snapshot: bool = False) -> None:
        self.comm, self.names = source.comm, names
        self._columns = Columns(source, names, snapshot)
        self._size = self._columns.size
        sizes, roles = zip(*self.comm.allgather((self._size, self._columns.roles)), strict=True)
        #: The rows of all ranks, if there are no weights and no selection; else 0.
        self.plain_size = 0 if set().union(*roles) & {"weight", "selection"} else sum(sizes)
        self.rounds = -(-max(sizes) // CHUNK)
        self._census: Census | None = None
        self._held: dict[str, Array] | None = None  # a lone chunk, which is read only once
        self._marks: dict[int, Any] = {}  # of each chunk, as it was first read

    def chunks(self, single: bool = False) -> Iterator[Chunk]:
        """Yield `rounds` chunks on every rank, empty ones where the rank has run out.

        With `single`, positions that are stored in single precision stay so, which saves a copy.
        """
        for data in self._read() if self._held is None else [self._held]:
            position = data["position"] if single else data["position"].astype("f8", copy=False)
            weight = data.get("weight", numpy.broadcast_to(1.0, len(position)))
            yield Chunk(position, weight, weight * data["value"] if "value" in data else weight)

    @property
    def census(self) -> Census:
        """Known once the catalog has been read; until then, collective."""
        if self._census is None:
            for _ in self._read():
                pass
        assert self._census is not None
        return self._census

    @property
    def bounds(self) -> Array:
        """The lowest and the highest corner of the selected positions. Collective."""
        return self.census.bounds

    def shares_objects(self, other: Intake) -> bool:
        """Whether two catalogs have a position in common, judged by samples. Collective."""
        share = SAMPLED / max(self.comm.allreduce(each._size) for each in (self, other))

        def sample(intake: Intake) -> set[float]:
            keys = []
            for position, _, _ in intake.chunks():
                hashed = uniforms(position.astype("f4").view("i4").astype("i8"), 0)[:, 0]
                keys += hashed[hashed < share].tolist()
            return set().union(*self.comm.allgather(keys))

        return not sample(self).isdisjoint(sample(other))

    def _read(self) -> Iterator[dict[str, Array]]:
        """The chunks from the source. The first time, a census is taken on the way."""
        census, largest = None, dict.fromkeys(("weight", "value"), 0.0)
        for start in range(0, self.rounds * CHUNK, CHUNK):
            data, ranges = self._columns.read(slice(start, start + CHUNK))
            mark = len(data["position"]), [each.tolist() for each in ranges.values()]
            if self.comm.allreduce(self._marks.setdefault(start, mark) != mark):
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


class Part(Intake):
    """An intake with its masses scaled; or one half of it, drawn by position."""

    def __init__(
        self, whole: Intake, factor: float = 1.0, half: bool | None = None, seed: int = 0
    ) -> None:
        vars(self).update(vars(whole))
        self._whole, self._factor, self._half = whole, factor, half
        self._salt = int(numpy.random.SeedSequence(seed).generate_state(1)[0])

    def chunks(self, single: bool = False) -> Iterator[Chunk]:
        for position, weight, mass in self._whole.chunks():
            kept: Any = slice(None)
            if self._half is not None:
                kept = (uniforms(position.view("i8"), self._salt)[:, 0] < 0.5) == self._half
            yield Chunk(position[kept], weight[kept], self._factor * mass[kept])
