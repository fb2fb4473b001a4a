"""The halo case's jobs in PyHermes, with its fastest options. ``pyhermes.py`` starts this."""

from __future__ import annotations

import logging
import tempfile
from time import perf_counter
from typing import Any

import numba
import numpy
from pyhermes.io import WindowFunc
from pyhermes.theory import Corr_2PCF, Corr_3PCF, Corr_3PCF_Multipole, SFCProjection

THREADS = numba.config.NUMBA_NUM_THREADS
EDGES = numpy.linspace(0, 150, 31)
S, MU = (EDGES[1:] + EDGES[:-1]) / 2, numpy.linspace(0.05, 0.95, 10)


def task(kind: Any, params: dict[str, Any], **inputs: Any) -> Any:
    """Large inputs go in as attributes, because the constructor would copy them."""
    made = kind({kind.__name__: {"threads": THREADS, **params}})
    vars(made).update(inputs)
    return made


def two_point(field: Any, window: dict[str, Any], **sampling: Any) -> tuple[Any, float]:
    """xi, and the time spent on its bins."""
    fast = {"pair_reduction": "spectral", "spectral_window": "auto", "reuse_input_fields": True}
    # DD / RR - 1 is its "xi" without a copy of the mesh for the contrast.
    params = {"random": "uniform", "products": ["dd", "rr"], **fast}
    inputs = {"sfc_field1": field, "sfc_field2": field, "sampling": sampling}
    pairs = task(Corr_2PCF, params, binning_window=window, **inputs)
    result = pairs.run(save_result=False)
    return result.dd / result.rr - 1, pairs.runtime_metrics["main_loop_seconds"]


def xi(field: Any, position: Any) -> dict[str, Any]:
    """30 sharp shells. Self-pairs stay in."""
    window = {"type": "thick_shell", "len_args": {"R": None, "delta_R": EDGES[1] - EDGES[0]}}
    return {"values": two_point(field, window, s=S)[0]}


def wedges(field: Any, position: Any, rows: Any = slice(None)) -> dict[str, Any]:
    """Thin rings about z at the centers of 30 x 10 (s, mu) bins: it has no window for a wedge.

    `rows` indexes the bins in s, and the others are NaN. All take `setup` + 300 `per_bin` seconds.
    It works in batches of 8 rings, so a multiple of 4 rows extrapolates best.
    """
    values = numpy.full((len(S), len(MU)), numpy.nan)
    values[rows], loop = two_point(field, {"type": "ring"}, s=S[rows], mu=MU)
    return {"values": values, "loop": loop, "per_bin": loop / values[rows].size}


def Q(field: Any, position: Any, rotations: int, seed: int = 42) -> dict[str, Any]:
    """(20, 40) at 20 angles about the objects, with top-hats of radius 5 at the other vertices.

    Any number of rotations takes `setup` + rotations * `per_rotation` seconds.
    """
    window = WindowFunc({"type": "sphere", "len_args": {"R": 5.0}}, field.sfc_info, threads=THREADS)
    smooth = field @ window  # once for both vertices
    del window
    cell = (position * field.scale_factor).astype(int)
    centers = position[numpy.lexsort(cell.T[::-1])]  # in the mesh's order, for the cache
    params = {"r12": 20.0, "r13": 40.0, "center": "particle", "random": "uniform", "products": "Q"}
    triplets = task(
        Corr_3PCF,
        {"n_rot": rotations, "base_seed": seed, **params},
        theta=numpy.linspace(0, numpy.pi, 20),
        sfc_field1=field,
        sfc_field2=smooth,
        sfc_field3=smooth,
        particle_pos1=centers,
        particle_weight1=numpy.full(len(centers), 1 / len(centers)),
    )
    # It only logs the time of its loop over rotations, so time the method that holds that loop.
    one_angle, times = triplets._compute_particle_center_mu, []

    def timed(*args: Any) -> None:
        start = perf_counter()
        one_angle(*args)
        times.append(perf_counter() - start)

    triplets._compute_particle_center_mu = timed
    values = triplets.run(save_result=False).Q
    return {"values": values, "loop": sum(times), "per_rotation": sum(times) / rotations}


def multipoles(field: Any, position: Any, lmax: int, method: str) -> dict[str, Any]:
    """zeta_l of the same triangles as `Q`, summed over the objects or over the mesh."""
    window = WindowFunc({"type": "sphere", "len_args": {"R": 5.0}}, field.sfc_info, threads=THREADS)
    smooth = field @ window
    params = {
        f"binning_window{side}": {"type": "shell", "mapping": {"R": f"r{side}"}}
        for side in (12, 13)
    }
    options = {"summation_method": method, "summation_backend": "cpu", "random": "uniform"}
    triplets = task(
        Corr_3PCF_Multipole,
        {"sampling": {"r12": 20.0, "r13": 40.0}, "l_max": lmax, **params, **options},
        sfc_field1=field,
        sfc_field2=smooth,
        sfc_field3=smooth,
        radial_profile_diagnostics_enabled=False,
    )
    with tempfile.NamedTemporaryFile(suffix=".npz") as file:  # it reads the objects from a file
        ones = numpy.ones(len(position))
        numpy.savez(file.name, pos=position, catalog_weight=ones, field_value=ones)
        field.particle_data_path = field.sfc_info["particle_data_path"] = file.name
        return {"values": numpy.ravel(triplets.run(save_result=False).zeta_l)}


def measure(position: Any, box: float, nmesh: int, job: str, options: dict) -> dict[str, Any]:
    logging.disable(logging.WARNING)
    function = {"xi": xi, "wedges": wedges, "Q": Q, "multipoles": multipoles}[job]
    start = perf_counter()
    params = {"box_size": box, "J": nmesh.bit_length() - 1, "wavelet_mode": "db2"}
    field = task(SFCProjection, params, particle_pos=position).run(save_result=False)
    result = function(field, position, **options)
    if "loop" in result:
        result["setup"] = perf_counter() - start - result["loop"]
    return result
