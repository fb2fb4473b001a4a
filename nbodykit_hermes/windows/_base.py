"""What all filters and windows have in common: they are immutable values with a saved form."""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from typing import Any

import numpy
from numpy.typing import ArrayLike, NDArray

from .. import _checks

Array = NDArray[numpy.floating[Any]]
Ints = NDArray[numpy.integer[Any]]
# A field of a window: a number or a sequence as it is passed, and a read-only array from then on.
Lengths = Any

# A Gaussian is cut at this many standard deviations, beyond which lies 1e-6 of its 3D weight.
GAUSSIAN_REACH = 5.5
SLICES = 1024  # of a smooth bin, which integrate a function over it to 1e-5

_KINDS: dict[str, type[Shape]] = {}


@dataclasses.dataclass(frozen=True, eq=False)
class Shape:
    """A value defined by its dataclass fields, which are numbers or read-only arrays."""

    def __init_subclass__(cls) -> None:
        # A class that is written again, as in a notebook, replaces the first; but not one of ours.
        known = _KINDS.get(cls.__name__)
        if known is None or not known.__module__.startswith(f"{__package__}."):
            _KINDS[cls.__name__] = cls

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Shape) and describe(self) == describe(other)

    def __hash__(self) -> int:
        return hash(repr(describe(self)))

    def __reduce__(self) -> tuple[Any, ...]:
        return rebuild, (describe(self),)

    def _set(self, name: str, value: float | Array) -> None:
        if isinstance(value, numpy.ndarray):
            value = value.copy()
            value.flags.writeable = False
        object.__setattr__(self, name, value)

    @classmethod
    def _from_fields(cls, **fields: Any) -> Shape:
        return cls(**fields)


def describe(shape: Shape) -> dict[str, Any]:
    """A filter or window as plain numbers and lists, for ``attrs`` and files."""
    names = [field.name for field in dataclasses.fields(shape)]
    values = {name: numpy.asarray(getattr(shape, name)).tolist() for name in names}
    return {"kind": type(shape).__name__, **values}


def rebuild(description: dict[str, Any]) -> Any:
    """The inverse of `describe`."""
    fields = dict(description)
    kind = fields.pop("kind")
    if kind not in _KINDS:
        raise ValueError(f"no window or filter is called {kind!r}; import its class, or upgrade")
    return _KINDS[kind]._from_fields(**fields)


class Window(Shape, ABC):
    """A family of radial bins, one for each entry of its fields, which broadcast.

    A subclass is a frozen dataclass of lengths. It gives `reach`, and its profile as a function
    of an array that broadcasts against its fields. docs/contributing.md has an example.
    """

    r: Array

    def __post_init__(self) -> None:
        kind = type(self).__name__
        names = [field.name for field in dataclasses.fields(self)]
        values = [_checks.lengths(f"{name} of {kind}", getattr(self, name)) for name in names]
        if len({len(value) for value in values} - {1}) > 1:
            raise ValueError(
                f"{' and '.join(names)} of {kind} must have the same length, or be single "
                f"numbers; their lengths are {[len(value) for value in values]}"
            )
        for name, value in zip(names, numpy.broadcast_arrays(*values), strict=True):
            self._set(name, value)

    def __len__(self) -> int:
        return len(self.r)

    def profile(self, s: ArrayLike) -> Array:
        """W(s) at separations `s`, with the bins along a new first axis; inf on a thin shell."""
        with numpy.errstate(divide="ignore", invalid="ignore"):
            return numpy.moveaxis(self._profile(numpy.asarray(s, "f8")[..., None]), -1, 0)

    def fourier(self, k: ArrayLike) -> Array:
        """The Fourier transform at wavenumbers `k`, with the bins along a new first axis."""
        return numpy.moveaxis(self._fourier(numpy.asarray(k, "f8")[..., None]), -1, 0)

    @property
    @abstractmethod
    def reach(self) -> Array:
        """For each bin, the separation beyond which it is negligible."""

    @abstractmethod
    def _profile(self, s: Array) -> Array: ...

    def _fourier(self, k: Array) -> Array:
        """The transform by a numerical integral of the profile, where it has no closed form."""
        edges, shares = self._thin_slices()
        bins = zip((edges[:, 1:] + edges[:, :-1]) / 2, shares, strict=True)
        return numpy.stack([numpy.sinc(k * s / numpy.pi) @ share for s, share in bins], axis=-1)

    @property
    def _radius(self) -> Array:
        """The typical separation of each bin's pairs, which the mesh must resolve."""
        return self.r

    @property
    def _blur(self) -> Array:
        """The rms, along one axis, of a smoothing that hides smaller scales."""
        return numpy.zeros(len(self))

    @property
    def _bounds(self) -> tuple[Array, Array] | None:
        """The inner and outer radii of sharp bins."""
        return None

    @property
    def _edges(self) -> Array | None:
        """The edges of the bins, if they are sharp and each starts where the one before ends."""
        if self._bounds and numpy.array_equal(self._bounds[0][1:], self._bounds[1][:-1]):
            return numpy.append(self._bounds[0], self._bounds[1][-1])
        return None

    def _slices(self) -> tuple[Array, Array]:
        """Each bin as a run of uniform shells: their edges, and each one's part of its integral."""
        if self._bounds:
            return numpy.stack(self._bounds, axis=1), numpy.ones((len(self), 1))
        return self._thin_slices()

    def _thin_slices(self) -> tuple[Array, Array]:
        start = numpy.where(self._blur > 0, 2 * self._radius - self.reach, 0).clip(0)
        edges = numpy.linspace(start, self.reach, SLICES + 1)
        with numpy.errstate(divide="ignore", invalid="ignore"):
            shares = self._profile((edges[1:] + edges[:-1]) / 2) * numpy.diff(edges**3, axis=0)
        total = shares.sum(axis=0)
        thin = (total == 0) | ~numpy.isfinite(total)  # the profile is a spike at the reach
        edges, shares = numpy.where(thin, self.reach, edges), numpy.where(thin, 1, shares)
        return edges.T, (shares / shares.sum(axis=0)).T
