"""The cache of compiled kernels, in new processes, on a small package that has the real cache."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import dolfinx_hp2l.kernels

SOURCES = {
    "constants.py": "FACTOR = 2\n",
    "inner.py": """
from dolfinx_hp2l.kernels import (
    constants,
)
from dolfinx_hp2l.kernels.compiled import inlined, kernel

@inlined
def scaled(x):
    return constants.FACTOR * x
""",
    "outer.py": """
from dolfinx_hp2l.kernels.compiled import kernel
from dolfinx_hp2l.kernels.inner import scaled

@kernel
def outer(x):
    return scaled(x) + 1
""",
    "apart.py": """
from dolfinx_hp2l.kernels.compiled import kernel

@kernel
def apart(pair):
    return pair.first
""",
}
SCRIPT = """
import collections, json, os
from dolfinx_hp2l.kernels.outer import outer
from dolfinx_hp2l.kernels.apart import apart
Pair = collections.namedtuple("Pair", os.environ.get("FIELDS", "first second"))
values = [outer(1.0), outer(1j).imag, apart(Pair(first=7, second=8))]
print(json.dumps([values, [len(f.stats.cache_misses) for f in (outer, apart)]]))
"""
RIGHT = [3, 2, 7]
SCOPE = """
import gc, weakref, numpy
from dolfinx_hp2l.kernels.compiled import kernel
@kernel
def largest(x):
    return max(x[0], x[1], x[2])  # Numba rejects an overload for this, and keeps the traceback.
def caller():
    local = numpy.ones(3)
    assert largest(local) == 1
    return weakref.ref(local)
gc.disable()
print(int(caller()() is None and len(largest.stats.cache_misses) == 1))
"""


class Installation:
    def __init__(self, top):
        self.top, self.kernels = top, top / "dolfinx_hp2l" / "kernels"
        self.cache = top / "cache" / "dolfinx_hp2l"

    def start(self, script=SCRIPT, **variables):
        environment = os.environ | {"PYTHONPATH": "", "NUMBA_CACHE_DIR": str(self.cache.parent)}
        command = [sys.executable, "-B", "-c", script]
        return subprocess.Popen(
            command, cwd=self.top, env=environment | variables, stdout=subprocess.PIPE
        )

    def run(self, **variables):
        """The kernels' values, and how often each of the two was compiled."""
        return json.loads(self.start(**variables).communicate()[0])


@pytest.fixture(scope="module")
def first_installation(tmp_path_factory):
    """Its cache is filled by two processes at once, for two kinds of CPU."""
    first = Installation(tmp_path_factory.mktemp("first"))
    first.kernels.mkdir(parents=True)
    (first.kernels.parent / "__init__.py").touch()
    for name in ("__init__.py", "cache.py", "compiled.py"):
        shutil.copy(Path(dolfinx_hp2l.kernels.__file__).with_name(name), first.kernels)
    for name, source in SOURCES.items():
        (first.kernels / name).write_text(source)
    for process in [first.start(), first.start(NUMBA_CPU_NAME="generic")]:
        assert json.loads(process.communicate()[0]) == [RIGHT, [2, 1]]
    return first


@pytest.fixture
def installation(first_installation, tmp_path):
    """A copy in another place."""
    return Installation(shutil.copytree(first_installation.top, tmp_path / "copy"))


def test_each_cpu_and_signature_has_its_own_entry_wherever_the_package_lies(installation):
    assert installation.run() == [RIGHT, [0, 0]]
    assert len(list(installation.cache.iterdir())) == 2 * 3
    assert not list(installation.kernels.rglob("*.nb?"))


def test_an_edit_recompiles_the_kernels_that_import_it_and_no_others(installation):
    (installation.kernels / "constants.py").write_text("FACTOR = 5\n")
    assert installation.run() == [[6, 5, 7], [2, 0]]


def test_the_fields_of_an_argument_belong_to_its_signature(installation):
    assert installation.run(FIELDS="second first") == [RIGHT, [0, 1]]


def test_compiling_does_not_keep_the_callers_objects_alive(installation):
    # Else a rank that compiles runs collective destructors later than one that loads.
    assert installation.run(script=SCOPE) == 1


def test_damaged_entries_are_replaced(installation):
    for entry in installation.cache.iterdir():
        data = bytearray(entry.read_bytes())
        data[len(data) // 2] ^= 1
        entry.write_bytes(data if entry.name.startswith("outer") else data[:100])
    assert installation.run() == [RIGHT, [2, 1]]
    assert installation.run() == [RIGHT, [0, 0]]


def test_the_default_is_the_users_cache_folder(installation):
    found = installation.run(NUMBA_CACHE_DIR="", XDG_CACHE_HOME=str(installation.cache.parent))
    assert found == [RIGHT, [0, 0]]


def test_a_folder_that_cannot_be_written_only_costs_time(installation):
    below_a_file = installation.kernels / "outer.py" / "cache"
    assert installation.run(NUMBA_CACHE_DIR=str(below_a_file)) == [RIGHT, [2, 1]]
