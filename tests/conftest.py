"""Selects the tests that belong to this run's number of ranks and scalar type."""

import gc
import os
import zlib

from mpi4py import MPI

import numpy as np
import pytest
from petsc4py import PETSc


def _sizes(item):
    """With HP2L_SHARE_RANKS, a test runs on only one of its parallel sizes, mostly the least."""
    ranks = item.get_closest_marker("ranks")
    sizes = ranks.args if ranks else (1,)
    parallel = sorted(size for size in sizes if size > 1)
    if "HP2L_SHARE_RANKS" not in os.environ or len(parallel) < 2:
        return sizes
    turns = parallel + [parallel[0]] * 4
    return {*sizes} - {*parallel} | {turns[zlib.crc32(item.nodeid.encode()) % len(turns)]}


def _belongs_to_this_run(item):
    if MPI.COMM_WORLD.size not in _sizes(item):
        return False
    complex_only = item.get_closest_marker("complex_only") is not None
    if np.issubdtype(PETSc.ScalarType, np.complexfloating):
        return complex_only or item.get_closest_marker("complex") is not None
    return not complex_only


def pytest_collection_modifyitems(config, items):
    config.hook.pytest_deselected(items=[item for item in items if not _belongs_to_this_run(item)])
    items[:] = [item for item in items if _belongs_to_this_run(item)]


@pytest.fixture(autouse=True)
def collect_garbage_in_step():
    """DOLFINx's destructors are collective, so cycles must be freed at one moment on all ranks."""
    if MPI.COMM_WORLD.size > 1:
        gc.disable()
        gc.collect(1)
