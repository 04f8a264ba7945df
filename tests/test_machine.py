"""What the solver finds out about the machine: its free memory, and colours for its ranks."""

import math
import resource
import shutil
import tempfile
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest

from dolfinx_hp2l.parallel.colouring import colour_ranks, greedy_colours
from dolfinx_hp2l.preconditioners.memory import free_memory
from hp_cases import COMM

GB = 2**30


@pytest.fixture
def tree():
    """A folder that all ranks see."""
    folder = Path(COMM.bcast(tempfile.mkdtemp() if COMM.rank == 0 else None))
    yield folder
    COMM.barrier()
    if COMM.rank == 0:
        shutil.rmtree(folder)


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)


def batch_job(tree, version, limits, mounted="/"):
    """/proc for a task in a step of a job that uses 1 GB of a machine with 64 GB free."""
    proc, task = tree / f"proc{COMM.rank}", f"/job/step/task{COMM.rank}"
    write(proc / "meminfo", f"MemTotal: {2**27} kB\nMemAvailable:   {2**26} kB\n")
    groups = f"4:hugetlb,memory:{task}\n3:cpu:/other\n0::/\n" if version == 1 else f"0::{task}\n"
    write(proc / "self/cgroup", groups)
    system = "cgroup" if version == 1 else "cgroup2"
    write(
        proc / "self/mountinfo",
        f"22 1 8:1 / / rw - ext4 /dev/sda1 rw\n"
        f"36 22 0:33 {mounted} {tree}/sys rw,relatime shared:9 - {system} {system} rw\n",
    )
    for group, limit in zip(["/job", "/job/step", task], limits, strict=True):
        folder = tree / "sys" / Path(group).relative_to(mounted)
        if group == task or COMM.rank == 0:
            if version == 1:
                write(
                    folder / "memory.limit_in_bytes", f"{limit * GB if limit else 2**63 - 4096}\n"
                )
                write(folder / "memory.stat", f"rss 5\ntotal_rss_huge 7\ntotal_rss {GB}\n")
            else:
                write(folder / "memory.max", f"{limit * GB if limit else 'max'}\n")
                write(folder / "memory.stat", f"anon_thp 7\nanon {GB}\nfile {9 * GB}\n")
    COMM.barrier()
    return proc


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(
    ("limits", "mounted", "share"),
    [
        ((None, None, None), "/", 64 / COMM.size),
        ((9, 17, None), "/", 8 / COMM.size),
        ((17, 9, None), "/job", 8 / COMM.size),
        ((17, None, 3), "/", 2),
    ],
    ids=["no limit", "the job's", "in a container", "each task's own"],
)
def test_free_memory_is_a_share_of_the_tightest_limit(tree, version, limits, mounted, share):
    assert free_memory(COMM, batch_job(tree, version, limits, mounted)) == share * GB


def test_free_memory_of_this_machine_and_of_one_without_proc(tree):
    assert free_memory(MPI.COMM_SELF, tree) == math.inf
    if Path("/proc/meminfo").exists():
        assert 1e7 < free_memory(MPI.COMM_SELF) < 1e14


def test_a_grid_of_100_000_ranks_is_coloured_like_a_chessboard():
    ranks = np.arange(100_000).reshape(400, 250)
    one = np.concatenate([ranks[1:].ravel(), ranks[:, :-1].ravel()])
    other = np.concatenate([ranks[:-1].ravel(), ranks[:, 1:].ravel()])
    colours = greedy_colours(ranks.size, one, other)
    assert (colours == np.indices(ranks.shape).sum(axis=0).ravel() % 2).all()


@pytest.mark.ranks(4)
def test_ranks_with_copies_of_one_block_differ_in_colour():
    holders = np.array([1, 2] if COMM.rank == 0 else [], dtype=np.int32)
    assert colour_ranks(COMM, np.zeros_like(holders), holders).tolist() == [0, 1, 2, 0]


def test_a_limit_on_the_address_space_counts():
    before = resource.getrlimit(resource.RLIMIT_AS)
    size = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (size + GB // 4, before[1]))
    try:
        assert free_memory(COMM) == pytest.approx(GB / 4, rel=0.1)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)
