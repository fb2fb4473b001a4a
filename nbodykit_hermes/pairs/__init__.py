"""Sums over pairs, from the mesh or by exact counts, behind one protocol."""
