"""Settings for the tests and the doctests."""

import os

# The suite runs a process per core, so threads within one would only compete.
for library in ("OMP", "OPENBLAS", "MKL"):
    os.environ.setdefault(f"{library}_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
