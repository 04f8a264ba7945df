"""The strengthened Cauchy constants against closed forms and against assembled matrices."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import default_scalar_type, fem, graph
from dolfinx import mesh as dmesh

import dolfinx_hp2l as hp2l

COMM = MPI.COMM_WORLD


def loose_cells(cell, x, degree=1, comm=COMM):
    """A mesh of unconnected cells with nodes `x[i]`, and the `i` of each owned cell."""
    element = basix.ufl.element("Lagrange", cell, degree, shape=x.shape[2:])
    x = x if comm.rank == 0 else x[:0]
    cells = np.arange(x.shape[0] * x.shape[1]).reshape(x.shape[:2])
    # ParMETIS refuses a graph without edges.
    owners = graph.adjacencylist((np.arange(len(x), dtype=np.int32) % comm.size)[:, None])
    points = x.reshape(-1, x.shape[2])
    mesh = dmesh.create_mesh(comm, cells, ufl.Mesh(element), points, lambda *_: owners._cpp_object)
    return mesh, mesh.topology.original_cell_index


def closed_form(x, divisor):
    """Equations (3.19) and (3.21) of Bank's survey."""
    a, b = np.roll(x, 1, axis=1) - x, np.roll(x, 2, axis=1) - x
    c = ((a * b).sum(2) ** 2 / ((a * a).sum(2) * (b * b).sum(2))).sum(1)
    return np.sqrt((3 + np.sqrt(4 * c - 3)) / divisor)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("gdim", [2, 3])
@pytest.mark.parametrize(("split", "divisor"), [("degree", 6), ("mesh", 8)])
def test_closed_forms_on_random_triangles(gdim, split, divisor):
    x = np.random.default_rng(0).standard_normal((300, 3, gdim))
    x[:50, :, 1:] *= 1e-6
    x[50:100] *= 1e-10
    mesh, order = loose_cells("triangle", x)
    gamma = hp2l.cauchy_constants(mesh, split=split)
    np.testing.assert_allclose(gamma, closed_form(x[order], divisor), rtol=1e-8)


@pytest.mark.ranks(1, 2)
@pytest.mark.complex
def test_anisotropy_is_a_stretch_of_the_cell():
    x = np.random.default_rng(1).standard_normal((40, 3, 2))
    K = np.array([[100.0, 7.0], [7.0, 1.0]])
    mesh, order = loose_cells("triangle", x)
    expected = closed_form(x[order] @ np.linalg.inv(scipy.linalg.sqrtm(K)), 6)
    np.testing.assert_allclose(hp2l.cauchy_constants(mesh, coefficient=K), expected)
    jumps = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    jumps.x.array[:] = np.logspace(-6, 6, len(jumps.x.array))
    varying = jumps * fem.Constant(mesh, K.astype(default_scalar_type))
    np.testing.assert_allclose(hp2l.cauchy_constants(mesh, coefficient=varying), expected)


def least_angle(fine, coarse, weight=1):
    """The cosine between a coarse space and the functions that vanish at its nodes."""
    u, v = ufl.TrialFunction(fine), ufl.TestFunction(fine)
    A = fem.assemble_matrix(
        fem.form(weight * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=12))
    )
    A = A.to_dense()

    def interpolation(source, target):
        f, x = fem.Function(source), target.tabulate_dof_coordinates()
        if source.mesh is target.mesh:
            return fem.interpolation_matrix(source, target).to_dense()
        cells = np.zeros(len(x), dtype=np.int32)
        return np.array([_with(f, row).eval(x, cells)[:, 0] for row in np.eye(len(f.x.array))]).T

    P = interpolation(coarse, fine)
    if fine.mesh is coarse.mesh:
        W = scipy.linalg.null_space(interpolation(fine, coarse))
    else:
        W = np.eye(len(A))[:, P.max(axis=1) < 0.9]
    V = P[:, :-1]
    coupling = V.T @ A @ W
    squares = scipy.linalg.eigvalsh(
        coupling @ np.linalg.solve(W.T @ A @ W, coupling.T), V.T @ A @ V
    )
    return np.sqrt(squares[-1])


def _with(f, values):
    f.x.array[:] = values
    return f


def one_distorted_cell(cell, degree=1):
    nodes = basix.ufl.element("Lagrange", cell, degree).basix_element.points
    x = nodes + 0.06 * np.random.default_rng(2).standard_normal(nodes.shape)
    return loose_cells(cell, x[None], degree)[0]


@pytest.mark.parametrize(
    ("cell", "geometry", "coarse", "fine", "rtol"),
    [
        ("triangle", 1, 1, 5, 1e-10),
        ("triangle", 1, 2, 4, 1e-10),
        ("triangle", 2, 1, 2, 1e-4),
        ("tetrahedron", 1, 1, 2, 1e-10),
        ("quadrilateral", 1, 2, 3, 1e-4),
    ],
)
def test_degree_splits_against_assembled_matrices(cell, geometry, coarse, fine, rtol):
    mesh = one_distorted_cell(cell, geometry)
    spaces = [fem.functionspace(mesh, ("Lagrange", degree)) for degree in (fine, coarse)]
    gamma = hp2l.cauchy_constants(mesh, fine, coarse_degree=coarse)
    np.testing.assert_allclose(gamma, [least_angle(*spaces)], rtol=rtol)


def test_coefficient_that_varies_within_the_cell():
    mesh = one_distorted_cell("triangle")
    weight = 1 + 50 * ufl.SpatialCoordinate(mesh)[0] ** 2
    spaces = [fem.functionspace(mesh, ("Lagrange", degree)) for degree in (2, 1)]
    gamma = hp2l.cauchy_constants(mesh, coefficient=weight)
    np.testing.assert_allclose(gamma, [least_angle(*spaces, weight)])


@pytest.mark.parametrize("cell", ["tetrahedron", "quadrilateral", "hexahedron"])
def test_mesh_split_against_the_refinement_of_dolfinx(cell):
    mesh = one_distorted_cell(cell)
    for dim in range(1, mesh.topology.dim):
        mesh.topology.create_entities(dim)
    spaces = [fem.functionspace(m, ("Lagrange", 1)) for m in (dmesh.uniform_refine(mesh), mesh)]
    gamma = hp2l.cauchy_constants(mesh, split="mesh")
    np.testing.assert_allclose(gamma, [least_angle(*spaces)], rtol=1e-5)


def test_known_values():
    interval = dmesh.create_unit_interval(COMM, 3)
    np.testing.assert_allclose(hp2l.cauchy_constants(interval, 5), 0, atol=1e-14)
    # Squares have gamma^2 = 3/8 under uniform refinement.
    squares = dmesh.create_unit_square(COMM, 2, 2, dmesh.CellType.quadrilateral)
    np.testing.assert_allclose(hp2l.cauchy_constants(squares, split="mesh") ** 2, 3 / 8)
    flat = loose_cells("triangle", np.array([[[0.0, 0], [1, 0], [2, 0]]]))[0]
    assert hp2l.cauchy_constants(flat) == 1


@pytest.mark.ranks(1, 2)
def test_bad_input_is_refused_on_every_rank():
    mesh = dmesh.create_unit_square(COMM, 4, 4)
    in_a_corner = sum(ufl.SpatialCoordinate(mesh)) - 0.2
    for arguments, message in [
        ({"degree": 1}, "coarse_degree < degree"),
        ({"split": "p"}, "'degree' or 'mesh'"),
        ({"split": "mesh", "degree": 3}, "linear elements"),
        ({"coefficient": np.eye(3)}, "2 x 2 matrix"),
        ({"coefficient": [[1, 1], [0, 1]]}, "symmetric"),
        ({"coefficient": in_a_corner}, "positive definite"),
    ]:
        with pytest.raises(ValueError, match=message):
            hp2l.cauchy_constants(mesh, **arguments)
