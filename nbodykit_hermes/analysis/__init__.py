"""What is done with results: ensembles over realizations, and bias."""

from ._bias import BiasFit, fit_bias, linear_bias
from ._ensemble import Ensemble

__all__ = ["BiasFit", "Ensemble", "fit_bias", "linear_bias"]
