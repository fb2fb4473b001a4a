"""Sums over cells, for counts in cells."""
