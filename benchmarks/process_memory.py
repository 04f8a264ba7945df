"""The memory of a process that times solvers, with or without DOLFINx."""

import resource
from pathlib import Path

import numpy as np


def peak_memory():
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def touch_memory():
    """Write and free as much as any solver has taken so far.

    A virtual machine may hand idle memory back to its host, and then pay seconds for a gigabyte.
    That would fall on whichever solver follows a frugal one.
    """
    if (pages := Path("/proc/self/statm")).exists():
        held = int(pages.read_text().split()[1]) * resource.getpagesize()
        np.ones(max(peak_memory() - held, 0), np.uint8)
