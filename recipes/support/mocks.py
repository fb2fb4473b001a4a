"""Gravitational mocks: FastPM particles and their friends-of-friends halos, cached on disk."""

from __future__ import annotations

import hashlib
import os
import shutil
import uuid
from abc import ABC, abstractmethod
from dataclasses import astuple, dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy
from nbodykit import CurrentMPIComm
from nbodykit.algorithms import FOF
from nbodykit.cosmology import Cosmology, LinearPower
from nbodykit.source.catalog import ArrayCatalog, BigFileCatalog
from nbodykit.source.mesh import LinearMesh

# h, Omega_m, Omega_b, n_s and sigma_8 of the simulations that the paper uses
COSMOLOGIES = {
    "quijote": (0.6711, 0.3175, 0.049, 0.9624, 0.834),
    "multidark": (0.6777, 0.307115, 0.048206, 0.96, 0.8228),
}
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "nbodykit-hermes", "mocks")


@cache
def cosmology(name: str) -> Any:
    h, matter, baryons, n_s, sigma8 = COSMOLOGIES[name]
    cosmo = Cosmology(h=h, Omega0_b=baryons, Omega0_cdm=matter - baryons, n_s=n_s, m_ncdm=[])
    return cosmo.match(sigma8=sigma8)


def evolve(linear: Any, cosmo: Any, times: Any) -> Any:
    """Particles displaced to second order at the first scale factor, and then moved by FastPM."""
    try:
        from fastpm.core import Solver, leapfrog
    except ImportError:
        raise SystemExit(
            "mocks need fastpm: pip install --no-build-isolation fastpm; or pass your own files"
        ) from None
    solver = Solver(linear.pm, cosmo, B=2)
    # FastPMCatalogSource starts its particles between the grid points, and so smooths the
    # initial field: that loses a third of the halos, and 6% of the power at k = 0.25 h/Mpc.
    grid = linear.pm.generate_uniform_particle_grid(shift=0)
    state = solver.lpt(linear.to_field(mode="complex"), grid, a=times[0], order=2)
    return solver.nbody(state, leapfrog(times)) if len(times) > 1 else state


@dataclass(frozen=True)
class Simulation(ABC):
    """A simulation that is kept on disk. The fields are everything that decides it."""

    cosmology: str
    redshift: float
    BoxSize: float
    particles: int  # on a side
    steps: int

    def catalog(self, kind: str, cache: Path) -> Any:
        """One of its catalogs, simulated now unless it is in the cache. Collective."""
        comm = CurrentMPIComm.get()
        folder = cache / hashlib.sha256(repr(astuple(self)).encode()).hexdigest()[:16]
        if not comm.bcast(folder.exists()):
            # The folder gets its name last, so an interrupted run leaves no half mock behind.
            partial = comm.bcast(cache / f"{uuid.uuid4().hex}.partial")
            if comm.rank == 0:
                print(f"simulating seed {astuple(self)[-1]} into {folder}", flush=True)
            self._simulate(partial)
            comm.barrier()
            if comm.rank == 0:
                (partial / "settings.txt").write_text(f"{self}\n")
                if folder.exists():  # another job has made it meanwhile
                    shutil.rmtree(partial)
                else:
                    partial.rename(folder)
            comm.barrier()
        return BigFileCatalog(str(folder / kind), header=None)

    def _matter(self, seed: int, fixed_amplitude: bool, inverted: bool = False) -> Any:
        """The particles at the final redshift, with their velocities in km/s."""
        power = LinearPower(cosmology(self.cosmology), 0)
        linear = LinearMesh(power, self.BoxSize, self.particles, seed, fixed_amplitude, inverted)
        times = numpy.linspace(0.1, 1 / (1 + self.redshift), self.steps + 1)
        state = evolve(linear, power.cosmo, times)
        columns = {"Position": state.X % self.BoxSize, "Velocity": state.V}
        return ArrayCatalog(columns, BoxSize=linear.pm.BoxSize)

    @abstractmethod
    def _simulate(self, folder: Path) -> None:
        """Write the catalogs into `folder`."""


@dataclass(frozen=True)
class MovingMatter(Simulation):
    """The "matter" with velocities, from fixed initial amplitudes, and phases that may be opposite.

    The column ``VelocityOffset`` is the displacement into redshift space, in Mpc/h.
    """

    inverted: bool
    seed: int

    def _simulate(self, folder: Path) -> None:
        matter = self._matter(self.seed, True, self.inverted)
        expansion = 100 * cosmology(self.cosmology).efunc(self.redshift) / (1 + self.redshift)
        matter["VelocityOffset"] = (matter["Velocity"] / expansion).astype("f4")
        matter.save(str(folder / "matter"), ["Position", "VelocityOffset"], header=None)


@dataclass(frozen=True)
class Mock(Simulation):
    """The "matter" and its "halos", in real space."""

    smallest_halo: int  # in particles
    fixed_amplitude: bool
    seed: int

    def _simulate(self, folder: Path) -> None:
        matter = self._matter(self.seed, self.fixed_amplitude)
        groups = FOF(matter, linking_length=0.2, nmin=self.smallest_halo).find_features()
        halos = groups[groups["Length"] > 0]  # the first row stands for particles in no group
        halos["Position"] = halos["CMPosition"]
        matter.save(str(folder / "matter"), ["Position"], header=None)
        halos.save(str(folder / "halos"), ["Position", "Length"], header=None)
