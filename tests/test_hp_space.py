"""HpSpace: its dimension, its continuity, and what it refuses."""

import itertools

from mpi4py import MPI

import basix
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_hp2l as hp2l
from dolfinx_hp2l.compat.meshes import geometry_dofmap
from hp_cases import COMM, box, from_arrays, interpolant, nodal_error, scattered_degrees, sine

CELLS = ["triangle", "quadrilateral", "tetrahedron", "hexahedron"]


def dimension_by_minimum_rule(cell, n, degrees):
    """Counted from vertex sets, on a copy of the mesh on one rank."""
    domain = box(cell, n, MPI.COMM_SELF)
    cells = geometry_dofmap(domain)
    least = {}
    for vertices, p in zip(cells, degrees(domain.geometry.x[cells].mean(axis=1).T), strict=True):
        for dim, entities in enumerate(basix.topology(domain.basix_cell())):
            for entity in entities:
                key = dim, frozenset(vertices[entity])
                least[key] = min(least.get(key, p), p)
    total = 0
    for (dim, vertices), p in least.items():
        simplex = len(vertices) == dim + 1
        total += len(list(itertools.combinations(range(p - 1), dim))) if simplex else (p - 1) ** dim
    return total


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize("ghost_mode", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
@pytest.mark.parametrize("cell", ["interval", *CELLS])
def test_dof_count_follows_the_minimum_rule(cell, ghost_mode):
    n, degrees = (3, scattered_degrees(1, 5)) if "hedron" in cell else (6, scattered_degrees(1, 12))
    domain = box(cell, n, ghost_mode=ghost_mode)
    expected = dimension_by_minimum_rule(cell, n, degrees)
    assert hp2l.HpSpace(domain, degrees).num_dofs == expected
    assert hp2l.HpSpace(domain, degrees, shape=(2,)).num_dofs == 2 * expected


def symmetries(cell):
    """The vertex orders of a cell that are valid."""
    corners = basix.geometry(basix.CellType[cell])
    if len(corners) == corners.shape[1] + 1:
        return list(itertools.permutations(range(len(corners))))
    dim = corners.shape[1]
    return [
        (np.abs(corners[:, axes] - flips) @ 2 ** np.arange(dim)).astype(int)
        for axes in itertools.permutations(range(dim))
        for flips in itertools.product([0, 1], repeat=dim)
    ]


@pytest.mark.parametrize("cell", CELLS)
def test_no_jump_for_any_pair_of_degrees_in_any_orientation(cell):
    # Separate pairs of cells, mirror images in the plane x = 0, spaced out along y.
    kind, rng = basix.CellType[cell], np.random.default_rng(0)
    corners = basix.geometry(kind)
    dim, off_plane = corners.shape[1], corners[:, 0] > 0
    points = np.vstack([corners, corners[off_plane] * [-1, 1, 1][:dim]])
    left = np.where(off_plane, len(corners) + np.cumsum(off_plane) - 1, np.arange(len(corners)))
    orders, top = symmetries(cell), 12 if dim == 2 else 8
    cases = list(itertools.product(orders, range(1, top + 1), range(1, top + 1)))
    cells = np.array([(np.arange(len(corners)), left[list(order)]) for order, _, _ in cases])
    cells += len(points) * np.arange(len(cases))[:, None, None]
    shifts = 2.0 * np.arange(len(cases))[:, None, None] * np.eye(dim)[1]
    x = (points + shifts).reshape(-1, dim)
    names = rng.permutation(len(x))
    domain = from_arrays(cell, names[cells].reshape(-1, len(corners)), x[np.argsort(names)])
    original = domain.topology.original_cell_index
    space = hp2l.HpSpace(domain, np.array([case[1:] for case in cases]).ravel()[original])

    dofs = rng.standard_normal(space.num_dofs)
    on_facet = rng.uniform(0, 0.5, (4, dim)) * [0, 1, 1][:dim]
    traces = np.empty((len(original), len(on_facet)))
    for batch in space.numbering.batches():
        vertices = domain.geometry.x[geometry_dofmap(domain)[batch.cells]][:, :, :dim]
        vertices -= shifts[original[batch.cells] // 2]
        axes = vertices[:, [list(corners @ 2 ** np.arange(dim)).index(2**i) for i in range(dim)]]
        reference = (on_facet - vertices[:, :1]) @ np.linalg.inv(axes - vertices[:, :1])
        element = basix.ufl.element("Lagrange", cell, batch.degree)
        table = element.tabulate(0, reference.reshape(-1, dim))[0]
        values = space.numbering.cell_values(batch, dofs[:, None])
        traces[original[batch.cells]] = (table.reshape(len(values), 4, -1) @ values)[:, :, 0]
    assert np.abs(traces).mean() > 0.1
    assert np.abs(traces[0::2] - traces[1::2]).max() < 1e-10


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize("cell", CELLS)
def test_functions_have_each_cells_degree_and_keep_their_dofs(cell):
    space = hp2l.HpSpace(box(cell, 2 if "hedron" in cell else 4), scattered_degrees(1, 5))
    dofs = np.random.default_rng(COMM.rank).standard_normal(space.index_map.size_local)
    u = space.to_function(dofs)
    assert np.allclose(space.to_dofs(u), dofs, atol=1e-12)
    degrees = space.degree_function().x.array.real
    assert np.array_equal(degrees[: len(space.degrees)], space.degrees)
    V = u.function_space
    for p in np.unique(degrees).astype(int).tolist():
        table = basix.ufl.element("Lagrange", cell, p).tabulate(0, V.element.interpolation_points)
        values = u.x.array[V.dofmap.list[degrees == p]].T
        assert np.allclose(table[0] @ np.linalg.lstsq(table[0], values)[0], values, atol=1e-11)


@pytest.mark.ranks(1, 3)
@pytest.mark.complex
def test_interpolates_callables_expressions_functions_and_constants():
    domain = box("triangle", 3)
    space = hp2l.HpSpace(domain, scattered_degrees(2, 3), shape=(2,))
    x = ufl.SpatialCoordinate(domain)

    def f(x):
        return [x[0] * x[1], 1 + x[1] ** 2]

    function = interpolant(fem.functionspace(domain, ("Lagrange", 4, (2,))), f)
    for source in (f, ufl.as_vector(f(x)), function):
        assert nodal_error(space.interpolate(source), f) < 1e-13
    assert (
        nodal_error(space.interpolate((1.0, 2.0)), lambda x: [1 + 0 * x[0], 2 + 0 * x[0]]) < 1e-13
    )
    with pytest.raises(ValueError, match="shape"):
        space.interpolate(x[0])


def test_interpolation_converges_with_the_least_degree():
    domain = box("triangle", 4)
    errors = [
        nodal_error(hp2l.HpSpace(domain, scattered_degrees(p, 12)).interpolate(sine), sine)
        for p in (3, 6, 9)
    ]
    assert errors[2] < 1e-3 * errors[1] < 1e-6 * errors[0]


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize(
    ("spoil", "error", "message"),
    [
        (lambda d: d[:-1], ValueError, "one per owned cell"),
        (lambda d: d + 0.5, TypeError, "integers"),
        (lambda d: d > 0, TypeError, "integers"),
        (lambda d: d - 2, ValueError, "between 1 and 12"),
        (lambda d: d + 11, ValueError, "between 1 and 12"),
    ],
)
def test_bad_degrees_on_one_rank_raise_on_all(spoil, error, message):
    domain = box("triangle", 4)
    degrees = np.full(domain.topology.index_map(2).size_local, 2)
    with pytest.raises(error, match=message):
        hp2l.HpSpace(domain, spoil(degrees) if COMM.rank == COMM.size - 1 else degrees)


def test_limit_in_3d_and_unsupported_cells():
    with pytest.raises(ValueError, match="between 1 and 8"):
        hp2l.HpSpace(box("tetrahedron", 1), 9)
    with pytest.raises(NotImplementedError, match="prism"):
        hp2l.HpSpace(box("prism", 1), 2)
