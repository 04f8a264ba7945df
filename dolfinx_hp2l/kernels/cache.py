"""Compiled kernels on disk.

Numba's own cache stamps a kernel by its file alone, so a change in a function that it inlines goes
unseen, and it numbers its files without a lock. Here an entry is one file, named by a hash of all
that its machine code depends on, and it appears whole or not at all.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import re
import sys
import uuid
from pathlib import Path
from types import FunctionType

import llvmlite
import numba
from numba.core import caching, serialize, types
from numba.core.base import BaseContext
from numba.core.codegen import Codegen
from numba.core.compiler import CompileResult

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(
    rf"^ *(?:from|import) {_PACKAGE.name}([\w.]*)(?: import (\([^)]*|.*))?", re.MULTILINE
)
_CHECKSUM_BYTES = hashlib.sha256().digest_size


@functools.cache
def _read(file: Path) -> tuple[bytes, set[Path]]:
    """A file's hash, and the files of the package that it imports."""
    source = file.read_text(encoding="utf-8")
    modules = set()
    for dotted, names in _IMPORT.findall(source):
        module = _PACKAGE.joinpath(*dotted.split("."))
        modules |= {module, *(module / name for name in re.findall(r"\w+", names))}
    modules.discard(_PACKAGE)
    files = {file for m in modules for file in (m.with_suffix(".py"), m / "__init__.py")}
    return hashlib.sha256(source.encode()).digest(), set(filter(Path.is_file, files))


@functools.cache
def _hash_of_sources(file: Path) -> str:
    """Of a file and all of the package that it imports, directly or not, wherever these lie."""
    files, new = set[Path](), {file}
    while new:
        files |= new
        new = {imported for each in new for imported in _read(each)[1]} - files
    return hashlib.sha256(b"".join(sorted(_read(each)[0] for each in files))).hexdigest()


def _described(value: object) -> object:
    """A Numba type, a function or a constant, in terms whose `repr` is alike in all processes."""
    if isinstance(value, types.BaseNamedTuple):  # Its name leaves out its fields.
        return value.instance_class.__module__, value.name, value.fields, _described(value.types)
    if isinstance(value, types.BaseTuple | tuple):
        return [_described(item) for item in value]
    value = getattr(value, "py_func", value)
    if isinstance(value, FunctionType):
        captured = tuple(cell.cell_contents for cell in value.__closure__ or ())
        sources = _hash_of_sources(Path(value.__code__.co_filename))
        return value.__qualname__, value.__code__.co_firstlineno, sources, _described(captured)
    return str(value) if isinstance(value, types.Type) else pickle.dumps(value)


def _folder() -> Path:
    user = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(numba.config.CACHE_DIR or user) / _PACKAGE.name


class KernelCache(caching.NullCache):
    """The entries of one function. One that cannot be read or written is only compiled again."""

    def __init__(self, function: FunctionType) -> None:
        self.name = function.__name__
        # Now, and not at the first call, by when the files may have changed.
        self.function = _described(function)

    def _file(self, signature: tuple[types.Type, ...], codegen: Codegen) -> Path:
        versions = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__
        flags = numba.config.BOUNDSCHECK, numba.config.OPT, numba.config.DEBUGINFO_DEFAULT
        key = self.function, _described(tuple(signature)), codegen.magic_tuple(), versions, flags
        return _folder() / f"{self.name}-{hashlib.sha256(repr(key).encode()).hexdigest()[:32]}"

    def load_overload(
        self, signature: tuple[types.Type, ...], context: BaseContext
    ) -> CompileResult | None:
        context.refresh()
        try:
            entry = self._file(signature, context.codegen()).read_bytes()
        except (OSError, RuntimeError):  # The latter if the user has no home.
            return None
        checksum, data = entry[:_CHECKSUM_BYTES], entry[_CHECKSUM_BYTES:]
        if checksum != hashlib.sha256(data).digest():
            return None
        return CompileResult._rebuild(context, *pickle.loads(data))  # noqa: SLF001

    def save_overload(self, signature: tuple[types.Type, ...], result: CompileResult) -> None:
        if result.library.has_dynamic_globals:  # It holds addresses of this process.
            return
        data = serialize.dumps(result._reduce())  # noqa: SLF001
        with contextlib.suppress(OSError, RuntimeError):
            file = self._file(signature, result.codegen)
            file.parent.mkdir(parents=True, exist_ok=True)
            draft = file.with_suffix(f".{uuid.uuid4().hex}")
            try:
                draft.write_bytes(hashlib.sha256(data).digest() + data)
                draft.replace(file)
            finally:
                draft.unlink(missing_ok=True)
