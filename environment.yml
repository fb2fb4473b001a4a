# The compilers and C libraries that nbodykit is built on, for a machine where you have no root.
# Activate this environment, and scripts/run builds the rest. docs/install.md has the steps.
name: hermes
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.11
  - mpich
  - fftw=*=mpi_mpich*
  - gsl
  - c-compiler
  - cxx-compiler
  - make
