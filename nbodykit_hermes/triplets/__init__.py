"""Sums over the triplets of filtered triangles, from harmonics and pairs."""
