"""The spherical harmonics of what surrounds each primary, and their products."""
