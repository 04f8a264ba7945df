"""How much memory a rank may still take."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

# Less than this is not worth asking the machine about.
_SMALL_MEMORY = 2**26
# Version 1 of cgroups gives a number above this where there is no limit.
_NO_LIMIT = 2**62
# By file system: the file with a cgroup's limit, and the use in `memory.stat` that cannot be freed.
_CGROUP_NAMES = {
    "cgroup2": ("memory.max", "anon"),
    "cgroup": ("memory.limit_in_bytes", "total_rss"),
}
# The limits that `ulimit -v` and `ulimit -d` set on each process, and what counts against them.
_PROCESS_NAMES = {"Max address space": "VmSize", "Max data size": "VmData"}


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _number(path: Path, name: str = "", default: float = math.inf) -> float:
    match = re.search(rf"^{name}\b:?\s*(\d+)", _text(path), re.MULTILINE)
    return float(match[1]) if match else default


def _cgroups(proc: Path) -> Iterator[tuple[Path, str]]:
    """The folder and file system of this process's memory cgroup, and of each that holds it."""
    groups = {
        "cgroup" if controllers else "cgroup2": Path(group)
        for controllers, group in re.findall(r"^\d+:(.*?):(.*)", _text(proc / "self/cgroup"), re.M)
        if not controllers or "memory" in controllers.split(",")
    }
    mounts = re.findall(r"^(?:\S+ ){3}(\S+) (\S+) .*- (\S+)", _text(proc / "self/mountinfo"), re.M)
    for root, folder, system in mounts:
        # A container sees only a part of the tree, from `root` down.
        if system in groups and groups[system].is_relative_to(root):
            own = groups[system].relative_to(root)
            yield from ((folder / group, system) for group in (own, *own.parents))


def free_memory(comm: MPI.Comm, proc: Path = Path("/proc")) -> float:
    """This rank's share of the bytes that are free; infinity if unknown. Collective.

    The machine and each cgroup above the process, such as a batch job, its step and its task, may
    set a limit. The ranks under one limit share it equally. The process may have limits of its own.
    """
    free: dict[object, float] = {"machine": 1024 * _number(proc / "meminfo", "MemAvailable")}
    for folder, system in _cgroups(proc):
        limit, used = _CGROUP_NAMES[system]
        if (most := _number(folder / limit)) < _NO_LIMIT:
            room = most - _number(folder / "memory.stat", used, 0)
            # Ranks in different containers know one cgroup by different paths.
            free[folder.stat().st_ino] = max(room, 0)
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    ranks = Counter(holder for holders in machine.allgather(list(free)) for holder in holders)
    machine.Free()
    shares = [room / ranks[holder] for holder, room in free.items()]
    for limit, used in _PROCESS_NAMES.items():
        taken = 1024 * _number(proc / "self/status", used, 0)
        shares.append(max(_number(proc / "self/limits", limit) - taken, 0))
    return min(shares)


def shortage(comm: MPI.Comm, needed: int, limit: float = math.inf, share: float = 0.9) -> str:
    """Words for what a rank lacks, if one needs more than `limit` or this `share` of its memory.

    Collective.
    """
    if comm.allreduce(needed > _SMALL_MEMORY, MPI.LOR):
        limit = min(limit, share * free_memory(comm))
    excess, needed, limit = max(comm.allgather((needed - limit, needed, limit)))
    words = (
        f"needs {needed / 1e9:.3g} GB of memory on one rank, and the limit is {limit / 1e9:.3g} GB"
    )
    return words if excess > 0 else ""
