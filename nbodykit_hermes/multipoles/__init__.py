"""Sums over triplets in radial bins, as multipoles about a line of sight."""
