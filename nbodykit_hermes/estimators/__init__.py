"""From sums to statistics: normalization, randoms and edge correction, on small arrays."""
