"""Eigenvalues against closed forms and published values."""

import functools
import sys

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_hp2l as hp2l
from adaptive_problems import slit
from hp_cases import (
    COMM,
    boundary_dofs,
    box,
    constant,
    integral,
    l_shape,
    scattered_degrees,
    stress,
    unit_disc,
)

pytest.importorskip("slepc4py")


def membrane(V, tags, potential=0, value=0):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    m = ufl.inner(u, v) * ufl.dx
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + constant(V.mesh, potential) * m
    return a, m, [fem.dirichletbc(constant(V.mesh, value), boundary_dofs(V), V)]


def adapt(domain, define, rtol, count=1, target=None, **arguments):
    problem = functools.partial(hp2l.HpEigenproblem, count=count, target=target)
    return hp2l.adapt(domain, define, rtol, problem=problem, verbose=False, **arguments)


@pytest.mark.parametrize(("domain", "exact"), [(l_shape, 9.639723844021941), (slit, 8.3713297112)])
def test_first_eigenvalue_of_a_domain_with_a_corner(domain, exact):
    result = adapt(domain(COMM), membrane, 2.5e-5)
    error = result.eigenvalues[0] - exact
    assert result.converged and result.space.num_dofs < 10_000
    assert 0 < error < 1e-8
    assert result.estimate.total**2 == pytest.approx(error, rel=0.3)


@pytest.mark.complex
@pytest.mark.parametrize(
    ("count", "target", "potential", "squares"),
    [
        (6, None, 0, [2, 5, 5, 8, 10, 10]),
        (3, None, -300, [2, 5, 5]),
        (3, 10 * np.pi**2, 0, [8, 10, 10]),
    ],
)
def test_no_eigenvalue_is_missed_or_spurious(count, target, potential, squares):
    # This mesh has the square's symmetry, so its double eigenvalues are exactly double.
    domain = mesh.create_unit_square(COMM, 4, 4, diagonal=mesh.DiagonalType.crossed)
    define = functools.partial(membrane, potential=potential)
    problem = hp2l.HpEigenproblem(hp2l.HpSpace(domain, 5), define, count=count, target=target)
    values, functions = problem.solve()
    assert values - potential == pytest.approx(np.pi**2 * np.array(squares), rel=1e-5)
    assert problem.iterations > 0
    gram = [[integral(ufl.inner(f, g) * ufl.dx) for f in functions[1:3]] for g in functions[1:3]]
    assert np.allclose(gram, np.eye(2), atol=1e-9)


@pytest.mark.ranks(1, 3)
def test_half_of_a_double_eigenvalue_gives_the_same_steps_on_any_number_of_ranks():
    results = [
        adapt(
            mesh.create_unit_square(comm, 2, 2, diagonal=mesh.DiagonalType.crossed),
            membrane,
            1e-3,
            2,
        )
        for comm in [COMM, MPI.COMM_SELF][: COMM.size]
    ]
    assert results[0].eigenvalues == pytest.approx(np.pi**2 * np.array([2, 5]), rel=1e-6)
    assert [each[:4] for each in results[0].history] == [each[:4] for each in results[-1].history]
    assert results[0].eigenvalues == pytest.approx(results[-1].eigenvalues, rel=1e-10)
    assert len(results[0].eigenfunctions) == 2


def test_estimate_sums_the_relative_errors_of_the_eigenvalues_in_3d():
    space = hp2l.HpSpace(box("tetrahedron", 3), scattered_degrees(2, 3))
    problem = hp2l.HpEigenproblem(space, membrane, count=4)
    errors = 1 - np.pi**2 * np.array([3, 6, 6, 6]) / problem.solve()[0]
    assert errors.min() > 0
    assert hp2l.estimate(problem).relative ** 2 == pytest.approx(errors.sum(), rel=0.25)


def test_modes_of_a_free_elastic_body():
    def define(V, tags):
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        return ufl.inner(stress(u), ufl.grad(v)) * ufl.dx, ufl.inner(u, v) * ufl.dx, []

    result = adapt(box("triangle", 3), define, 5e-3, 7, shape=(2,), max_degree=4)
    assert result.converged
    assert result.eigenvalues[:3] == pytest.approx([0, 0, 0], abs=1e-9)
    # Lame's mode (sin x cos y, -cos x sin y) about the centre has the eigenvalue 2 mu pi^2.
    assert np.abs(result.eigenvalues / (2 * np.pi**2) - 1).min() < 2.5e-5


def test_fewer_modes_than_rigid_motions_in_3d():
    def define(V, tags):
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        a = ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) * ufl.dx
        return a, ufl.inner(u, v) * ufl.dx, []

    space = hp2l.HpSpace(box("tetrahedron", 2), 2, (3,))
    assert hp2l.HpEigenproblem(space, define, count=3).solve()[0] == pytest.approx(
        [0] * 3, abs=1e-9
    )
    values, _ = hp2l.HpEigenproblem(space, define, count=7, target=0).solve()
    assert np.abs(values[:6]).max() < 1e-9 and values[6] > 1


def test_singular_potential_of_the_plane_hydrogen_atom():
    def define(V, tags):
        a, m, bcs = membrane(V, tags)
        r, dx = (
            ufl.sqrt(ufl.SpatialCoordinate(V.mesh) ** 2),
            ufl.dx(degree=2 * V.ufl_element().degree),
        )
        return a - 2 / r * ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * dx, m, bcs

    result = adapt(mesh.create_rectangle(COMM, [[-20, -20], [20, 20]], [4, 4]), define, 2e-2, 2)
    assert result.eigenvalues == pytest.approx([-4, -4 / 9], rel=1e-2)


def test_eigenvalue_of_a_disc_from_straight_triangles():
    domain, geometry = unit_disc()
    result = adapt(domain, membrane, 1e-3, geometry=geometry)
    assert result.eigenvalues[0] == pytest.approx(2.404825557695773**2, rel=1e-5)


@pytest.mark.ranks(1, 2)
def test_bad_problems_are_refused(monkeypatch):
    def with_wind(V, tags):
        a, m, bcs = membrane(V, tags)
        return a + ufl.inner(ufl.TrialFunction(V).dx(0), ufl.TestFunction(V)) * ufl.dx, m, bcs

    space = hp2l.HpSpace(box("triangle", 2), 2)
    for define, arguments, message in [
        (with_wind, {}, "Hermitian"),
        (functools.partial(membrane, value=1), {}, "must be zero"),
        (membrane, {"count": 10}, "only 9 eigenvalues"),
        (membrane, {"count": 0}, "count"),
        (membrane, {"target": 1j}, "target"),
    ]:
        with pytest.raises(ValueError, match=message):
            hp2l.HpEigenproblem(space, define, **arguments).solve()
    with pytest.raises(NotImplementedError, match="goal"):
        adapt(space.mesh, membrane, 0.1, goal=lambda u, tags: u * ufl.dx)
    monkeypatch.setitem(sys.modules, "slepc4py", None)
    with pytest.raises(ImportError, match="needs slepc4py"):
        hp2l.HpEigenproblem(space, membrane)
