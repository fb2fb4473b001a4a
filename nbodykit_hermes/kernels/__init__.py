"""Compiled loops: arrays in, arrays out, with no nbodykit and no MPI. All of them are internal."""
