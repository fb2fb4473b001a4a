"""Two workers fill two cores, so each runs one thread. test_mpi.py holds threads to that result."""

import os

os.environ.setdefault("OMP_NUM_THREADS", "1")
