"""Everything that depends on the version of DOLFINx, and every call into PETSc's C library."""

import ctypes
import functools
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_HOW_TO_INSTALL = (
    "Install it with conda (`conda install -c conda-forge fenics-dolfinx`), use the "
    "dolfinx/dolfinx Docker image, or, on Linux x86-64 with Python 3.12 or later, install this "
    'package with its `real` or `complex` extra (`pip install ".[real]"`).'
)

try:
    # mpi4py loads libmpi, which the DOLFINx wheels need.
    from mpi4py import MPI

    import dolfinx
except ImportError as error:
    raise ImportError(
        f"dolfinx_hp2l needs DOLFINx 0.11 or later, which failed to import ({error}). "
        + _HOW_TO_INSTALL
    ) from error

if tuple(map(int, re.findall(r"\d+", dolfinx.__version__)[:2])) < (0, 11):
    raise ImportError(
        f"dolfinx_hp2l needs DOLFINx 0.11 or later, but found {dolfinx.__version__}. "
        + _HOW_TO_INSTALL
    )
if not dolfinx.has_petsc4py:
    raise ImportError("dolfinx_hp2l needs a DOLFINx built with petsc4py. " + _HOW_TO_INSTALL)


def geometry_dofmap(mesh: Any) -> NDArray[np.int32]:
    """The geometry nodes of each cell."""
    return mesh.geometry.dofmaps[0]


def geometric_dimension(mesh: Any) -> int:
    """The number of coordinates. After `uniform_refine`, `mesh.geometry.dim` is always 3."""
    return int(mesh.ufl_domain().geometric_dimension)


def coordinate_element(mesh: Any) -> Any:
    """The element that maps the reference cell to the cells of the mesh."""
    return mesh.geometry.cmaps[0]


def ghosted_index_map(
    comm: MPI.Comm, num_owned: int, ghosts: NDArray[np.int64], owners: NDArray[np.int32]
) -> Any:
    """An index map from the global indices of its ghosts and their owners. Collective."""
    return dolfinx.common.IndexMap(
        comm, num_owned, ghosts.astype(np.int64), owners.astype(np.int32), 1731
    )


def facet_permutations(mesh: Any) -> NDArray[np.uint8]:
    """How each facet (columns) of each cell (rows) is rotated and reflected. Collective."""
    mesh.topology.create_entity_permutations()
    return mesh.topology.get_facet_permutations().reshape(-1, mesh.ufl_cell().num_facets)


def prepare_interpolation(mesh: Any) -> None:
    """Do the collective part of interpolating or packing a Function ahead of time."""
    mesh.topology.create_entity_permutations()


def packed_coefficients(
    mesh: Any, coefficients: list[Any], active: NDArray[np.int8], cells: NDArray[np.int32]
) -> list[NDArray[Any]]:
    """The values of each C++ Function on `cells`, as kernels read them; only `active` are set."""
    dtype, kind = dolfinx.default_scalar_type, dolfinx.fem.IntegralType.cell
    form = dolfinx.fem.form_cpp_class(dtype)(
        [], {kind: [(0, 0, cells, active)]}, coefficients, [], False, [], mesh._cpp_object
    )
    packed = dolfinx.cpp.fem.pack_coefficients(form)[kind, 0]
    sizes = [f.function_space.element.space_dimension for f in coefficients]
    return np.split(packed.reshape(len(cells), sum(sizes)), np.cumsum(sizes)[:-1], axis=1)


@functools.cache
def _petsc_library() -> ctypes.CDLL:
    from dolfinx.fem.petsc import get_petsc_lib

    return ctypes.CDLL(str(get_petsc_lib()))


class SparsePart(NamedTuple):
    """A rank's rows of a matrix, in its own columns or in the `global_columns` of other ranks.

    Parts with the same `pattern` have the same nonzeros.
    """

    starts: NDArray[np.integer]
    columns: NDArray[np.integer]
    values: NDArray[Any]
    global_columns: NDArray[np.integer] | None
    pattern: tuple[int, ...]


def _view(address: ctypes.c_void_p, size: int, dtype: Any) -> NDArray[Any]:
    if size == 0 or not address.value:
        return np.zeros(size, dtype=dtype)
    memory = (ctypes.c_char * (int(size) * np.dtype(dtype).itemsize)).from_address(address.value)
    return np.frombuffer(memory, dtype=dtype)


def _call(name: str, *arguments: Any) -> None:
    from petsc4py import PETSc

    if code := getattr(_petsc_library(), name)(*arguments):
        raise PETSc.Error(code)


@contextmanager
def sparse_parts(matrix: Any) -> Iterator[list[SparsePart]]:
    """PETSc's own arrays of an assembled matrix, to be read inside the body only. Collective."""
    from petsc4py import PETSc

    index, pointer, by_reference = (
        np.ctypeslib.as_ctypes_type(PETSc.IntType),
        ctypes.c_void_p,
        ctypes.byref,
    )
    with ExitStack() as stack:
        if matrix.getType() not in ("seqaij", "mpiaij"):
            matrix = matrix.convert("aij", PETSc.Mat())
            stack.callback(matrix.destroy)
        handles, column_map = [pointer(matrix.handle)], pointer()
        parts: list[SparsePart] = []
        if matrix.getType() == "mpiaij":
            whole, handles = handles[0], [pointer(), pointer()]
            _call("MatMPIAIJGetSeqAIJ", whole, *map(by_reference, [*handles, column_map]))
        for handle in handles:
            rows, width, done = index(), index(), ctypes.c_int()
            starts, columns, values = pointer(), pointer(), pointer()
            structure = (handle, index(0), 0, 0, *map(by_reference, (rows, starts, columns, done)))
            _call("MatGetRowIJ", *structure)
            stack.callback(_call, "MatRestoreRowIJ", *structure)
            _call("MatSeqAIJGetArrayRead", handle, by_reference(values))
            stack.callback(_call, "MatSeqAIJRestoreArrayRead", handle, by_reference(values))
            _call("MatGetSize", handle, None, by_reference(width))
            identity, state = ctypes.c_int64(), ctypes.c_int64()
            _call("PetscObjectGetId", handle, by_reference(identity))
            _call("MatGetNonzeroState", handle, by_reference(state))
            row_starts = _view(starts, rows.value + 1, PETSc.IntType)
            parts.append(
                SparsePart(
                    row_starts,
                    _view(columns, row_starts[-1], PETSc.IntType),
                    _view(values, row_starts[-1], PETSc.ScalarType),
                    _view(column_map, width.value, PETSc.IntType) if parts else None,
                    (identity.value, state.value, columns.value or 0, int(row_starts[-1])),
                )
            )
        yield parts


def reuses_preconditioner(pc: Any) -> bool:
    """Whether `setReusePreconditioner` is in force."""
    flag = ctypes.c_int(0)
    _call("PCGetReusePreconditioner", ctypes.c_void_p(pc.handle), ctypes.byref(flag))
    return bool(flag.value)


def unlock(vector: Any) -> None:
    """Undo the lock that PETSc leaves on a right-hand side when a solve raises."""
    handle, locks = ctypes.c_void_p(vector.handle), ctypes.c_int64(0)
    _call("VecLockGet", handle, ctypes.byref(locks))
    if locks.value > 0:
        _call("VecLockReadPop", handle)


def stop_diagonal_scaling(ksp: Any) -> None:
    """Undo `ksp_diagonal_scale`, in the versions of PETSc that have it."""
    if hasattr(_petsc_library(), "KSPSetDiagonalScale"):
        _call("KSPSetDiagonalScale", ctypes.c_void_p(ksp.handle), 0)


def close_solve(pc: Any, ksp: Any) -> None:
    """Tell a preconditioner that a solve has ended. PETSc allows it only two open ones."""
    _call("PCPostSolve", ctypes.c_void_p(pc.handle), ctypes.c_void_p(ksp.handle))


def set_supported_norms(ksp: Any, norms: list[int]) -> None:
    """Let a Python KSP take these norms, the first by default, and only left preconditioning."""
    # petsc4py does not wrap this call. Priority 0 withdraws a pair of norm and side.
    declare = _petsc_library().KSPSetSupportedNorm
    declare.argtypes = [ctypes.c_void_p, ctypes.c_int, ctypes.c_int, ctypes.c_int64]
    for place, norm in enumerate(norms):
        for side, priority in enumerate([len(norms) - place, 0, 0]):
            declare(ksp.handle, norm, side, priority)


def basix_element_of(function: Any) -> Any:
    """The Basix element of a C++ Function, or None for mixed and quadrature elements."""
    import basix

    try:
        return basix.finite_element.FiniteElement(function.function_space.element.basix_element)
    except RuntimeError:
        return None


def refined_in_place(mesh: Any, edges: NDArray[np.int32]) -> tuple[Any, NDArray[np.int32]]:
    """The mesh with these edges halved and no ghosts, and each cell's parent on the same rank."""
    fine, parents, _ = dolfinx.mesh.refine(mesh, edges.astype(np.int32), None)
    # The parents are listed in the order that the cells had before they were renumbered.
    first = mesh.comm.exscan(len(parents)) or 0
    return fine, parents[np.asarray(fine.topology.original_cell_index) - first]


def placed_mesh(
    comm: MPI.Comm,
    element: Any,
    cells: NDArray[np.int64],
    x: NDArray[np.float64],
    ranks: NDArray[np.integer],
    offsets: NDArray[np.integer],
) -> Any:
    """A mesh in which cell i goes to `ranks[offsets[i]:offsets[i + 1]]`, its owner first."""
    graph = dolfinx.graph.adjacencylist(ranks.astype(np.int32), offsets.astype(np.int32))
    return dolfinx.mesh.create_mesh(comm, cells, element, x, lambda *_: graph._cpp_object)
