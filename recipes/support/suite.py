"""The flags that choose a recipe's catalogs, and the loop over them."""

from __future__ import annotations

import argparse
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from nbodykit.cosmology import LinearPower
from nbodykit.mpirng import MPIRandomState

from nbodykit_hermes import DaubechiesMesh

from .figures import figure_parser
from .files import open_catalog
from .mocks import CACHE, COSMOLOGIES, Mock, cosmology

SMALL = {
    "cosmology": "quijote",
    "BoxSize": 400.0,
    "Nmesh": 128,
    "particles": 128,
    "realizations": 12,
    "smallest_halo": 8,
    "amplitudes": "fixed",
}
# The paper's samples. 654^3 is the size of its subsample of BigMDPL.
QUIJOTE = {
    **SMALL,
    "BoxSize": 1000.0,
    "Nmesh": 256,
    "particles": 512,
    "realizations": 50,
    "smallest_halo": 20,
    "amplitudes": "gaussian",
}
BIGMDPL = {
    **QUIJOTE,
    "cosmology": "multidark",
    "BoxSize": 2500.0,
    "Nmesh": 1024,
    "particles": 654,
    "realizations": 1,
}
MOCK_FLAGS = ("particles", "realizations", "smallest_halo", "amplitudes", "steps", "cache")


class Suite:
    """Mocks, or the user's files, for each of `kinds`: "matter", "halos" or both.

    Add a recipe's own flags to `parser`, and then call `parse`.
    """

    def __init__(self, doc: str, output: str, kinds: list[str], paper: dict[str, Any]) -> None:
        self.kinds, self._paper = kinds, paper
        self.parser = parser = figure_parser(doc, output)

        def add(group: Any, name: str, text: str, **options: Any) -> None:
            key = name.replace("-", "_")
            defaults = f"{text} (default {SMALL[key]}; with --paper {paper[key]})"
            group.add_argument(f"--{name}", help=defaults, **options)

        parser.add_argument("--paper", action="store_true", help="default to the paper's sizes")
        add(parser, "BoxSize", "in Mpc/h", type=float)
        add(parser, "Nmesh", "cells a side", type=int)
        add(parser, "cosmology", "of the mocks and the theory", choices=COSMOLOGIES)
        parser.add_argument("--redshift", type=float, default=0.0, help="likewise (default 0)")

        mocks = parser.add_argument_group("mocks")
        add(mocks, "particles", "on a side", type=int)
        add(mocks, "realizations", "their number", type=int)
        add(mocks, "smallest-halo", "in particles", type=int)
        add(mocks, "amplitudes", "of the initial modes", choices=["fixed", "gaussian"])
        mocks.add_argument("--steps", type=int, help="of FastPM (default 5)")
        mocks.add_argument("--cache", type=Path, help="where mocks are kept")

        files = parser.add_argument_group("your own catalogs, in place of mocks")
        for kind in kinds:
            text = "a BigFile, HDF5, .npy or text file for each realization"
            files.add_argument(f"--{kind}", nargs="+", type=Path, metavar="FILE", help=text)
            text = "their positions, such as PartType1/Coordinates, or x,y,z, or 0,1,2"
            files.add_argument(f"--{kind}-column", metavar="COLUMN", help=text)
            text = "their unit of length, in Mpc/h (default 1)"
            files.add_argument(f"--{kind}-unit", type=float, metavar="UNIT", help=text)

    def parse(self, **defaults: Any) -> argparse.Namespace:
        """The flags. `defaults` overrides the usual ones for this recipe."""
        options = self.options = self.parser.parse_args()
        flags, refuse = vars(options), self.parser.error
        files = [flags[kind] for kind in self.kinds]
        if any(files):
            if not all(files):
                refuse(f"give files for both --{' and --'.join(self.kinds)}, or for neither")
            if options.BoxSize is None:
                refuse("give the --BoxSize of your files, in Mpc/h")
            unused = list(MOCK_FLAGS)
        else:
            unused = [f"{kind}_{flag}" for kind in self.kinds for flag in ("column", "unit")]
        for name in unused:
            if flags[name] is not None:
                refuse(
                    f"--{name.replace('_', '-')} is for {'mocks' if any(files) else 'files'} only"
                )
        sizes = self._paper if options.paper else SMALL
        for name, value in {**sizes, "steps": 5, "cache": CACHE, **defaults}.items():
            if flags[name] is None:
                flags[name] = value
        if min(options.realizations, options.steps, options.particles, options.smallest_halo) < 1:
            refuse("--realizations, --steps, --particles and --smallest-halo must be at least 1")
        if not 0 <= options.redshift < 9:
            refuse("--redshift must be from 0 to below 9, where the mocks start")
        return options

    def count(self, kind: str) -> int:
        """The number of realizations."""
        return len(getattr(self.options, kind) or range(self.options.realizations))

    @property
    def linear_power(self) -> Any:
        return LinearPower(cosmology(self.options.cosmology), self.options.redshift)

    def meshes(self, kind: str, density: float = math.inf) -> Iterator[DaubechiesMesh]:
        """Each realization in turn, thinned at random to at most this density, and projected."""
        o = self.options
        for n in range(self.count(kind)):
            if paths := getattr(o, kind):
                unit = getattr(o, f"{kind}_unit")
                catalog = open_catalog(
                    paths[n], getattr(o, f"{kind}_column"), 1 if unit is None else unit
                )
            else:
                simulation = o.BoxSize, o.particles, o.steps, o.smallest_halo
                mock = Mock(o.cosmology, o.redshift, *simulation, o.amplitudes == "fixed", n + 1)
                catalog = mock.catalog(kind, o.cache)
            if (share := density * o.BoxSize**3 / max(catalog.csize, 1)) < 1:
                random = MPIRandomState(catalog.comm, n, catalog.size)
                catalog["Selection"] = random.uniform() < share
            yield DaubechiesMesh(catalog, o.Nmesh, o.BoxSize)
