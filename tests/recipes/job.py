"""Running a recipe in this process, which saves starting Python and loading the kernels."""

import importlib
import io
import runpy
import sys
import warnings
from contextlib import redirect_stdout

import numpy
import pytest
from mpi4py import MPI
from nbodykit.cosmology import Cosmology
from nbodykit.source.catalog import LogNormalCatalog

from tests import mocks
from tests.ranks import ROOT


def clone(cosmo, original=Cosmology.clone, **changes):
    """Each spectrum clones its cosmology, which runs CLASS anew. A cosmology never changes."""
    return original(cosmo, **changes) if changes else cosmo


def run(name, folder, *flags, **constants):
    """What the recipe prints, with any of its constants replaced. It draws into the folder."""
    script, printed = str(ROOT / "recipes" / f"{name}.py"), io.StringIO()
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(), redirect_stdout(printed):
        warnings.simplefilter("ignore")  # of the coarse meshes
        patch.syspath_prepend(ROOT / "recipes")
        patch.chdir(folder)
        patch.setattr(Cosmology, "clone", clone)
        patch.setattr(sys, "argv", [script, *map(str, flags)])
        if constants:
            recipe = importlib.import_module(name)
            for constant, value in constants.items():
                patch.setattr(recipe, constant, value)
            recipe.main()
        else:
            runpy.run_path(script, run_name="__main__")
    return printed.getvalue()


def quickstart(folder, **sizes):
    """What the quickstart prints. It has no flags, so any other sizes go to its mock directly."""

    def mock(*arguments, **options):
        return LogNormalCatalog(*arguments, **{**options, **sizes})

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("nbodykit.lab.LogNormalCatalog", mock)
        patch.setenv("MPLBACKEND", "agg")
        return run("quickstart", folder)


def on_ranks(folder):
    """By name, what recipes print that make a mock, and that read a user's file."""
    path = folder / "halos.csv"
    if MPI.COMM_WORLD.rank == 0:
        numpy.savetxt(path, 1000 * mocks.thomas(300, 10, 10, 240, seed=1), delimiter=",")
    MPI.COMM_WORLD.Barrier()
    flags = "--halos", path, "--halos-unit", 0.001, "--BoxSize", 240, "--Nmesh", 40
    return {
        "quickstart": quickstart(folder, BoxSize=320, Nmesh=80),
        "convergence": run("convergence", folder, *flags, "--Nrot", 500, "--radii", 10),
    }
