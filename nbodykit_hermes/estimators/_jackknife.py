"""The delete-one jackknife: cov = (n - 1) / n times the sum over samples of (x - mean)^2."""

from __future__ import annotations

from collections.abc import Sequence

import numpy

from ..windows._base import Array


def deviations(samples: Array) -> Array:
    """Rows whose outer products sum to the jackknife's covariance."""
    return (samples - samples.mean(axis=0)) * numpy.sqrt(1 - 1 / len(samples))


def jackknife_covariance(columns: Sequence[Array]) -> Array:
    """The covariance of some columns [region, ...], flattened and joined."""
    rows = deviations(numpy.hstack([c.reshape(len(c), -1) for c in columns]))
    return rows.T @ rows
