"""nbodykit's own files, written atomically, and with errors that reach every rank."""

from __future__ import annotations

import json
from typing import Any

from astropy.cosmology import Cosmology
from nbodykit import CurrentMPIComm
from nbodykit.utils import JSONDecoder, JSONEncoder

from .._parallel import collectively
from ..algorithms._storage import PathLike, read_json, write_text


class _Encoder(JSONEncoder):
    """nbodykit's encoder. Its files have no form for an astropy cosmology, which becomes text."""

    def default(self, value: Any) -> Any:
        return repr(value) if isinstance(value, Cosmology) else super().default(value)


class SafeFiles:
    """A mixin that gives one of nbodykit's algorithms an atomic `save` and a checked `load`."""

    comm: Any
    __getstate__: Any

    def save(self, output: PathLike) -> None:
        """Write nbodykit's JSON. Rank 0 writes, and a failure leaves an older file whole."""
        # Scripts call nbodykit's save on rank 0 alone too, so this one must not communicate.
        if self.comm.rank == 0:
            write_text(output, json.dumps(self.__getstate__(), cls=_Encoder))

    @classmethod
    def load(cls, output: PathLike, comm: Any = None) -> Any:
        """Read what `save`, or nbodykit's, wrote. Collective on `comm`."""
        comm = CurrentMPIComm.get() if comm is None else comm
        with collectively(comm):
            state = read_json(output, _decode) if comm.rank == 0 else None
        state = comm.bcast(state)
        result: Any = object.__new__(cls)
        try:
            result.__setstate__(state)
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            raise ValueError(
                f"{output} does not hold a {cls.__name__} ({type(error).__name__}: {error}); "
                "load it with the class that saved it"
            ) from error
        result.comm = comm
        return result


def _decode(entry: dict[str, Any]) -> Any:
    # CLASS hands this parameter to the shell, to get a primordial spectrum.
    if "command" in entry.get("__cosmo__", ()):
        raise ValueError("its cosmology names a command to run; delete that entry")
    return JSONDecoder.hook(entry)
