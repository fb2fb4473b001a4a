"""A repair to nbodykit's readers, without which all of a FITS file reads as nonsense.

``FileStack.read`` joins its files with ``numpy.concatenate``, which gives the machine's byte order.
nbodykit then views those bytes in the order of the file. The repair has to be in the reader itself,
because a user's own cuts read the file too.
"""

from __future__ import annotations

import functools
from typing import Any

from nbodykit.io.stack import FileStack


def repair_readers() -> None:
    """Make ``FileStack.read`` return the byte order that it declares."""
    original = FileStack.read

    @functools.wraps(original)
    def read(self: Any, *arguments: Any, **options: Any) -> Any:
        rows = original(self, *arguments, **options)
        names = rows.dtype.names or ()
        if all(self.dtype[name].base.isnative for name in names):
            return rows
        orders = {name: self.dtype[name].base.byteorder for name in names}
        return rows.astype([(name, rows.dtype[name].newbyteorder(orders[name])) for name in names])

    FileStack.read = read
