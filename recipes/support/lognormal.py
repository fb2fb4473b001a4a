"""Log-normal halos, for the recipes that need no simulation."""

from __future__ import annotations

import argparse
from typing import Any

from nbodykit.source.catalog import LogNormalCatalog

from .figures import figure_parser

DENSITY, BIAS = 4e-4, 1.4  # those of Quijote's halos; in (h/Mpc)^3


def parse_flags(doc: str | None, output: str) -> argparse.Namespace:
    parser = figure_parser(doc, output)
    parser.add_argument("--BoxSize", type=float, default=1000, help="in Mpc/h (default 1000)")
    parser.add_argument("--Nmesh", type=int, default=256, help="cells a side (default 256)")
    return parser.parse_args()


def halos(power: Any, options: argparse.Namespace) -> Any:
    return LogNormalCatalog(power, DENSITY, options.BoxSize, options.Nmesh, bias=BIAS, seed=8)
