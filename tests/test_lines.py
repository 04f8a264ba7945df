"""Lines through stretched cells, and the sweeps over them."""

import numpy as np
import pytest
import ufl

import dolfinx_hp2l as hp2l
from dolfinx_hp2l.operators.facts import examine
from dolfinx_hp2l.spaces.lagrange import decomposition_of
from hp_cases import COMM, box, constant
from solver_cases import (
    Equation,
    assembled,
    assert_ksp_solves,
    clamped,
    direct_solution,
    distance,
    irregular,
    irregular_arrays,
    krylov_solver,
    lagrange,
    partitioned,
    random_vector,
    side,
    viewed,
)

pytestmark = pytest.mark.ranks(1, 3)
LINES = {"pc_hp2l_smoother": "lines", "pc_hp2l_coarse_space": "linear"}


def squeezed(domain, *factors):
    domain.geometry.x[:, : len(factors)] *= factors
    return domain


def points_by_line(domain):
    V = lagrange(domain, 2)
    space = decomposition_of(V)
    vertices = space.keys[space.dims == 0] - V.dofmap.index_map.local_range[0]
    own = space.lines.of_nodes[vertices], V.tabulate_dof_coordinates()[vertices]
    names, points = (np.concatenate(COMM.allgather(each)) for each in own)
    return [points[names == name] for name in np.unique(names)], space.lines.stretch


def split_into_layers(thickness, ranks):
    cells, points = irregular_arrays("triangle", 9)
    points[:, 0] = np.round(9 * points[:, 0]) / 9
    layers = (points[cells, 1].mean(axis=1) * ranks).astype(int)
    return partitioned(cells, points * (1, thickness), layers)


def one_side_clamped(V, **data):
    return Equation(V, **data).matrix([clamped(V, side(V.mesh, 0, 0))])


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_the_lines_of_a_thin_box_go_through_it(cell):
    domain = squeezed(box(cell, 4), 1, 0.01)
    lines, stretch = points_by_line(domain)
    assert len(lines) == 5 ** (domain.topology.dim - 1)
    assert all(np.allclose(np.ptp(points, axis=0), (0, 0.01, 0)) for points in lines)
    assert stretch == pytest.approx((100, 100, 5))


def test_a_regular_mesh_has_no_lines_and_needles_join_no_planes():
    assert decomposition_of(lagrange(irregular("tetrahedron", 3), 2)).lines is None
    lines, _ = points_by_line(squeezed(box("tetrahedron", 4), 1, 0.01, 0.01))
    assert len(lines) == 5**3


def test_long_lines_are_cut_into_pieces():
    lines, _ = points_by_line(squeezed(box("triangle", 140), 1, 0.01))
    lengths = list(map(len, lines))
    assert max(lengths) <= 128
    assert np.mean(lengths) > 20
    assert all(np.ptp(points[:, 0]) < 1e-12 for points in lines)


@pytest.mark.ranks(1)
@pytest.mark.parametrize(("cell", "n"), [("triangle", 10), ("tetrahedron", 3)])
def test_iterations_hardly_grow_with_the_stretch(cell, n):
    for thickness in (0.1, 0.001):
        V = lagrange(squeezed(box(cell, n), 1, thickness))
        A = one_side_clamped(V)
        assert_ksp_solves(krylov_solver(A, V, options=LINES, rtol=1e-7), 50, tolerance=1e-5)
    blocks = krylov_solver(A, V, options=LINES | {"pc_hp2l_smoother": "blocks"}, rtol=1e-7)
    blocks.solve(random_vector(A), A.createVecRight())
    assert blocks.getIterationNumber() > 150


@pytest.mark.ranks(2, 3)
@pytest.mark.parametrize("method", ["auto", "bank"])
@pytest.mark.parametrize("empty_rank", [False, True])
def test_lines_that_cross_all_ranks_are_solved_whole(method, empty_rank):
    V = lagrange(split_into_layers(0.003, COMM.size - empty_rank))
    ksp = krylov_solver(one_side_clamped(V), V, method, options=LINES, rtol=1e-7)
    assert_ksp_solves(ksp, 60, tolerance=1e-5)


@pytest.mark.ranks(3)
@pytest.mark.parametrize("smoother", ["blocks", "vertex_stars"])
@pytest.mark.parametrize(("wind", "kind"), [(0, "cg"), (5, "gmres")])
def test_the_ghosts_of_lines_do_not_disturb_other_smoothers(smoother, wind, kind):
    V = lagrange(split_into_layers(0.25, COMM.size))
    assert decomposition_of(V).lines.stretch.length > 5
    options = LINES | {"pc_hp2l_smoother": smoother}
    assert_ksp_solves(krylov_solver(one_side_clamped(V, b=wind), V, None, kind, 1e-9, options), 70)


@pytest.mark.complex
def test_the_transpose_under_convection():
    V = lagrange(squeezed(box("triangle", 8), 1, 0.01))
    A = one_side_clamped(V, b=(3, 50))
    ksp = krylov_solver(A, V, kind="gmres", options=LINES, rtol=1e-8)
    b, x = random_vector(A), A.createVecRight()
    ksp.solveTranspose(b, x)
    assert distance(x, direct_solution(A.copy().transpose(), b)) < 1e-6
    assert ksp.getIterationNumber() < 40


def test_facet_terms_keep_the_cycle_symmetric():
    V = lagrange(squeezed(irregular("triangle", 12), 1, 0.02))
    u, v, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(V.mesh)
    jumps = ufl.inner(ufl.jump(ufl.grad(u), n), ufl.jump(ufl.grad(v), n)) * ufl.dS
    A = assembled(Equation(V).a + constant(V.mesh, 1e-4) * jumps, [clamped(V, side(V.mesh, 0, 0))])
    ksp = krylov_solver(A, V, options=LINES)
    ksp.setUp()
    x, y, Bx, By = (random_vector(A, seed) for seed in range(4))
    ksp.getPC().apply(x, Bx)
    ksp.getPC().apply(y, By)
    assert y.dot(Bx) == pytest.approx(x.dot(By), rel=1e-7)


def test_the_share_of_dirichlet_rows_tells_a_held_face():
    V = lagrange(box("triangle", 5))
    assert examine(one_side_clamped(V)).fixed_share == pytest.approx(1 / 21)


@pytest.mark.ranks(1, 2)
def test_the_one_line_takes_lines_in_a_boundary_layer():
    domain = box("tetrahedron", 7)
    domain.geometry.x[:, 1] = np.interp(domain.geometry.x[:, 1], [0, 3 / 7, 1], [0, 0.005, 0.6])
    V = lagrange(domain)
    problem = Equation(V).problem([clamped(V, side(domain, 0, 0))])
    hp2l.attach(problem)
    uh = problem.solve()
    assert distance(uh.x.petsc_vec, direct_solution(problem.A, problem.b)) < 1e-7
    assert "recipe: sweeps on lines" in viewed(problem.solver)
    assert problem.solver.getIterationNumber() < 70
