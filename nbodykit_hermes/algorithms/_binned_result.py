"""What the results of the multipoles of three and of four points have in common."""

from __future__ import annotations

import logging
from typing import Any

import numpy
from nbodykit.binned_statistic import BinnedStatistic

from .. import _checks
from .._tables import Columns
from ..estimators._jackknife import jackknife_covariance
from ..plan._multipoles import BinnedPlan
from ..windows._base import Array, Window, rebuild
from ._result import Result


class BinnedResult(Result):
    """Multipoles of zeta in the bins of a radial window, in one table ``poles``."""

    logger: logging.Logger
    poles: BinnedStatistic
    jackknife_poles: BinnedStatistic | None
    _tables, _main_tables, _shapes = ("poles", "jackknife_poles"), ("poles",), ("window",)
    _statistic = ("window", "poles", "los")
    _numerics = (
        *Result._numerics,
        *("method", "sampling", "periodic", "cross", "randoms", "shifted", "jackknife"),
    )

    def _record(self, attrs: dict[str, Any], plan: BinnedPlan) -> None:
        """Put the catalogs' `attrs` and the chosen engine among the settings, and log why."""
        automatic = self.attrs.get("auto", self.attrs["method"] == "auto")
        self.attrs.update(attrs, method=plan.method if automatic else self.attrs["method"])
        self.attrs.update(
            auto=automatic, bins_on_mesh=[int(x.sum()) for x in plan.on_mesh.values()]
        )
        if self.attrs["method"] == "direct":
            self.attrs.update(Nmesh=None, wavelet=None)
        if automatic and self.comm.rank == 0:
            self.logger.info("using method=%r: %s", plan.method, plan.reason)

    @property
    def window(self) -> Window:
        """The window whose bins were measured."""
        return rebuild(self.attrs["window"])

    @property
    def jackknife(self) -> BinnedStatistic | None:
        """The same as ``jackknife_poles``, since ``poles`` is the only table."""
        return self.jackknife_poles

    def cov(self, column: str | None = None, table: str = "poles") -> Array:
        """The jackknife's covariance of ``zeta``, or of another column, flattened like it."""
        self._main_table(table)
        if self.jackknife_poles is None:
            raise ValueError("there is no covariance; measure with jackknife=n, or use an Ensemble")
        _checks.choice("column", column or "zeta", self.jackknife_poles.variables)
        return jackknife_covariance([self.jackknife_poles[column or "zeta"]])

    def _main_column(self, table: BinnedStatistic) -> str:
        return "zeta"

    @staticmethod
    def _without_errors(measured: BinnedStatistic) -> Columns:
        """The columns of a table for a prediction to fill in, with zero in those of errors."""
        return {
            name: numpy.zeros(measured.shape) if name.endswith("_error") else measured[name]
            for name in measured.variables
        }
