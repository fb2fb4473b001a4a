"""Sums over quadruplets in radial bins, from the harmonics around each primary."""
