"""The multipoles of zeta of a periodic box in Triumvirate. ``triumvirate.py`` starts this."""

from __future__ import annotations

from typing import Any

import numpy
from triumvirate.catalogue import ParticleCatalogue
from triumvirate.dataobjs import Binning
from triumvirate.parameters import ParameterSet, fetch_paramset_template
from triumvirate.threept import compute_3pcf_in_gpp_box


def zeta(catalog: Any, box: float, nmesh: int, edges: Any, poles: Any) -> dict[str, Any]:
    """zeta less its shot noise, as an array [r12, r13, pole], on thin shells of the radii r.

    The `edges` must be evenly spaced. Each radius is the mean over the mesh's points in a bin.
    """
    bins = len(edges) - 1
    values = numpy.empty((bins, bins, len(poles)))
    for n, pole in enumerate(poles):
        settings = fetch_paramset_template("dict")
        settings.update(
            boxsize=dict.fromkeys("xyz", box),
            ngrid=dict.fromkeys("xyz", nmesh),
            degrees=dict(zip(("ell1", "ell2", "ELL"), pole, strict=True)),
            catalogue_type="sim",
            statistic_type="3pcf",
            form="full",
            range=[float(edges[0]), float(edges[-1])],
            num_bins=bins,
            verbose=50,
        )
        paramset = ParameterSet(param_dict=settings)
        binning = Binning.from_parameter_set(paramset)
        result = compute_3pcf_in_gpp_box(catalog, binning=binning, paramset=paramset)
        r = numpy.unique(result["r1_eff"])
        first, second = (numpy.searchsorted(r, result[side]) for side in ("r1_eff", "r2_eff"))
        # For l1 = l2 it gives only the upper triangle. For other poles the second line overwrites.
        values[second, first, n] = (result["zeta_raw"] - result["zeta_shot"]).real
        values[first, second, n] = (result["zeta_raw"] - result["zeta_shot"]).real
    return {"r": r, "values": values}


def measure(position: Any, box: float, nmesh: int, job: str, options: dict) -> dict[str, Any]:
    catalog = ParticleCatalogue(*position.T.astype("f8"), nz=len(position) / box**3)
    return {"zeta": zeta}[job](catalog, box, nmesh, **options)
