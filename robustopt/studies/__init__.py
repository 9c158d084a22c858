"""Repeat a computation: over rolling windows, simulated samples, radii or solvers.

The public names are listed in ``__init__.pyi``. They load on first use, so that a worker process
imports only what its study needs.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
