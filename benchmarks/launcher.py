"""Starting ranks on this machine, with any MPI. The tests start theirs in the same way."""

from __future__ import annotations

import os

# Open MPI must be allowed to run as root and to start more ranks than there are cores, and told to
# leave them unbound. MPICH does all that by itself. It refuses Open MPI's flags but ignores its
# variables, of which version 4 reads those with OMPI_MCA and version 5 those with PRTE_MCA.
OPEN_MPI = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
}


def launcher(ranks: int, threads: int) -> tuple[list[str], dict[str, str]]:
    """The words to put before a command so that it runs on `ranks`, and its environment."""
    environment = {**os.environ, **OPEN_MPI, "OMP_NUM_THREADS": str(threads)}
    environment.pop("NUMBA_NUM_THREADS", None)  # it would override the threads
    return ["mpiexec", "-n", str(ranks)], environment
