"""All that depends on the version of DOLFINx or on its C++ objects, and on PETSc's C library.

Importing it checks that DOLFINx is there.
"""

import re

_HOW_TO_INSTALL = (
    "Install it with conda (`conda install -c conda-forge fenics-dolfinx`), use the "
    "dolfinx/dolfinx Docker image, or, on Linux x86-64 with Python 3.12 or later, install this "
    'package with its `real` or `complex` extra (`pip install ".[real]"`).'
)

try:
    # mpi4py loads libmpi, which the DOLFINx wheels need.
    from mpi4py import MPI  # noqa: F401

    import dolfinx
except ImportError as error:
    raise ImportError(
        f"dolfinx_hp2l needs DOLFINx 0.10 or later, which failed to import ({error}). "
        + _HOW_TO_INSTALL
    ) from error

DOLFINX_VERSION = tuple(map(int, re.findall(r"\d+", dolfinx.__version__)[:2]))

if DOLFINX_VERSION < (0, 10):
    raise ImportError(
        f"dolfinx_hp2l needs DOLFINx 0.10 or later, but found {dolfinx.__version__}. "
        + _HOW_TO_INSTALL
    )
if not dolfinx.has_petsc4py:
    raise ImportError("dolfinx_hp2l needs a DOLFINx built with petsc4py. " + _HOW_TO_INSTALL)
