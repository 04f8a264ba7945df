"""hp2l.LinearProblem, which builds no matrix, against DOLFINx's own assembly and LU."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from dolfinx.fem.petsc import LinearProblem
from petsc4py import PETSc

import dolfinx_hp2l as hp2l
from solver_cases import COMM, box, clamped, elasticity_forms, irregular, lagrange

pytestmark = pytest.mark.ranks(1, 2, 3)
LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


class Case:
    """Variable diffusion, convection, a Robin term, a subdomain term and Dirichlet data."""

    def __init__(self, domain):
        self.V = V = lagrange(domain, 4)
        tdim = domain.topology.dim
        self.k, self.g = fem.Function(V), fem.Function(V)
        self.k.interpolate(lambda x: 1 + x[0] * x[1])
        self.g.interpolate(lambda x: np.sin(3 * x[1]))
        self.wind = fem.Constant(domain, PETSc.ScalarType(0))
        self.shift = fem.Constant(domain, PETSc.ScalarType(1))
        cells = mesh.locate_entities(domain, tdim, lambda x: x[0] < 0.7)
        dx = ufl.Measure("dx", domain, subdomain_data=mesh.meshtags(domain, tdim, cells, 1))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.a = ufl.inner(self.k * ufl.grad(u), ufl.grad(v)) * dx + ufl.inner(u, v) * ufl.ds
        self.a += ufl.inner(self.wind * u.dx(0) + self.shift * u, v) * dx(1)
        self.L = ufl.inner(self.k, v) * dx
        left = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
        self.bcs = [fem.dirichletbc(self.g, left)]

    def problem(self, kind=hp2l.LinearProblem, prefix="own_", **arguments):
        return kind(self.a, self.L, bcs=self.bcs, petsc_options_prefix=prefix, **arguments)

    def reference(self):
        # A problem destroys its matrix and vectors when it goes.
        self._reference = self.problem(LinearProblem, "reference_", petsc_options=LU)
        self._reference.solve()
        return self._reference


def assert_close(x, y, tolerance=1e-8):
    assert (x - y).norm() < tolerance * y.norm()


def built_no_matrix(problem):
    return problem.solver.getOperators()[0].getType() == "python"


@pytest.mark.complex
@pytest.mark.parametrize(("cell", "n"), [("triangle", 6), ("tetrahedron", 2)])
def test_each_solve_follows_the_coefficients(cell, n):
    case = Case(irregular(cell, n))
    problem = case.problem()
    for wind, shift in [(0, 1), (20, 1), (0, -30), (0, 1)]:
        case.wind.value, case.shift.value = wind, shift
        case.g.x.array[:] += 1
        case.k.x.array[:] *= 1.1
        uh, reference = problem.solve(), case.reference()
        assert built_no_matrix(problem)
        assert_close(uh.x.petsc_vec, reference.x)
        assert_close(problem.b, reference.b, 1e-13)
        assert np.allclose(uh.x.array, reference.u.x.array, atol=1e-7)


@pytest.mark.complex
@pytest.mark.parametrize("method", ["auto", "bank"])
def test_the_operator_multiplies_as_the_assembled_matrix(method):
    case = Case(irregular("triangle", 5))
    case.wind.value = 7
    problem = case.problem(prefix=f"{method}_", petsc_options={"pc_hp2l_method": method})
    problem.solve()
    reference = case.reference()
    x, y, expected = (reference.A.createVecRight() for _ in range(3))
    x.setRandom()
    for name in ("mult", "multTranspose"):
        getattr(problem.solver.getOperators()[0], name)(x, y)
        getattr(reference.A, name)(x, expected)
        assert_close(y, expected, 1e-13)


def test_the_matrix_is_there_when_asked_for():
    case = Case(irregular("triangle", 5))
    problem = case.problem()
    problem.solve()
    assert_close(problem.A, case.reference().A, 1e-14)
    case.shift.value = 9
    problem.solve()
    reference = case.reference()
    assert_close(problem.A, reference.A, 1e-14)
    assert_close(problem.x, reference.x)


def test_a_condition_on_one_component():
    V = fem.functionspace(irregular("triangle", 4), ("Lagrange", 4, (2,)))
    a, L = elasticity_forms(V)
    bcs = []
    for axis in (0, 1):
        facets = mesh.locate_entities_boundary(V.mesh, 1, lambda x, i=axis: np.isclose(x[i], 0))
        dofs = fem.locate_dofs_topological(V.sub(axis), 1, facets)
        bcs.append(fem.dirichletbc(PETSc.ScalarType(0.5 + axis), dofs, V.sub(axis)))
    problem = hp2l.LinearProblem(a, L, bcs=bcs, petsc_options_prefix="own_")
    reference = LinearProblem(a, L, bcs=bcs, petsc_options_prefix="reference_", petsc_options=LU)
    assert_close(problem.solve().x.petsc_vec, reference.solve().x.petsc_vec)
    assert built_no_matrix(problem)


@pytest.mark.parametrize("reason", ["dS", "P", "reuse", "lu", "hierarchical"])
def test_it_assembles_where_it_must(reason):
    case = Case(box("triangle", 4))
    if reason == "dS":
        v, u = case.a.arguments()
        case.a += 0.01 * ufl.inner(ufl.jump(ufl.grad(u)), ufl.jump(ufl.grad(v))) * ufl.dS
    problem = case.problem(P=case.a if reason == "P" else None)
    problem.solve()
    if reason == "reuse":
        problem.solver.getPC().setReusePreconditioner(True)
    elif reason == "lu":
        problem.solver.getPC().setType("lu")
    elif reason == "hierarchical":
        hp2l.attach(problem, method="hierarchical")
    case.shift.value = 5
    assert_close(problem.solve().x.petsc_vec, case.reference().x)
    assert not built_no_matrix(problem)


def test_a_nan_coefficient_raises_and_the_next_solve_works():
    case = Case(irregular("triangle", 4))
    problem = case.problem()
    before = problem.solve().x.array.copy()
    case.shift.value = np.nan if COMM.rank == 0 else 1
    case.k.x.array[:1] *= case.shift.value
    with pytest.raises(ValueError, match="NaN"):
        problem.solve()
    assert np.array_equal(problem.u.x.array, before)
    case.shift.value, case.k.x.array[:] = 2, 1
    assert_close(problem.solve().x.petsc_vec, case.reference().x)


@pytest.mark.parametrize(("wind", "shift"), [(0, -2500), (0, -20_000), (1e6, 0)])
def test_what_no_coarse_space_resolves_ends_in_a_direct_solve(wind, shift):
    case = Case(box("triangle", 8))
    case.wind.value, case.shift.value = wind, shift
    case.bcs = [clamped(case.V)]
    problem = case.problem()
    assert_close(problem.solve().x.petsc_vec, case.reference().x, 1e-7)
    assert problem.solver.getIterationNumber() < 100


def test_empty_options_choose_no_krylov_method():
    problem = Case(irregular("triangle", 4)).problem(prefix="empty_", petsc_options={})
    assert problem.solver.getType() == "python"


@pytest.mark.parametrize("krylov", ["preonly", "gmres"])
@pytest.mark.parametrize("kind", [LinearProblem, hp2l.LinearProblem])
def test_diagonal_scaling_does_not_change_the_answer(kind, krylov):
    case = Case(irregular("triangle", 4))
    options = {"ksp_type": krylov, "ksp_diagonal_scale": None}
    problem = case.problem(kind, prefix="scaled_", petsc_options=options)
    hp2l.attach(problem)
    problem.solve()
    assert_close(problem.x, case.reference().x)


def test_more_coefficients_than_fit_in_a_byte():
    case = Case(irregular("triangle", 3))
    Q = fem.functionspace(case.V.mesh, ("DG", 0))
    parts, whole = [fem.Function(Q) for _ in range(140)], fem.Function(Q)
    for index, part in enumerate(parts):
        part.interpolate(lambda x, i=index: 1 + np.sin(i * x[0]) ** 2)
        whole.x.array[:] += part.x.array
    v, u = case.a.arguments()
    a = case.a
    case.a = a + ufl.inner(sum(parts) * u, v) * ufl.dx
    problem = case.problem()
    problem.solve()
    case.a = a + ufl.inner(whole * u, v) * ufl.dx
    assert built_no_matrix(problem)
    assert_close(problem.x, case.reference().x)


class Stepwise(hp2l.LinearProblem):
    """It works on the attributes of DOLFINx's class."""

    def solve(self):
        self._A.zeroEntries()
        petsc.assemble_matrix(self._A, self._a)
        self._A.assemble()
        petsc.assemble_vector(self._b, self._L)
        self._b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        self._solver.solve(self._b, self._x)


class WithOtherLoad(hp2l.LinearProblem):
    def __init__(self, a, L, **arguments):
        super().__init__(a, 2 * L, **arguments)
        self._L = fem.form(L)


class WithOwnProperty(hp2l.LinearProblem):
    def __init__(self, a, L, **arguments):
        self._load = fem.form(L)
        super().__init__(a, 2 * L, **arguments)

    @property
    def L(self):
        return self._load


@pytest.mark.parametrize("kind", [Stepwise, WithOtherLoad, WithOwnProperty])
def test_subclasses_see_and_change_what_they_would_in_dolfinx(kind):
    case = Case(irregular("triangle", 3))
    case.bcs = []
    problem = case.problem(kind)
    problem.solve()
    assert_close(problem.x, case.reference().x)


def test_the_operator_outlives_the_preconditioner():
    case = Case(irregular("triangle", 3))
    problem = case.problem()
    problem.solve()
    problem.solver.getPC().setType("none")
    product = problem.b.duplicate()
    problem.solver.getOperators()[0].mult(problem.x, product)
    assert_close(product, case.reference().b)


def test_a_reused_prefix_does_not_loosen_the_tolerance():
    case = Case(irregular("triangle", 3))
    case.problem(prefix="twice_", petsc_options={"ksp_type": "gmres", "ksp_rtol": 1e-2})
    problem = case.problem(prefix="twice_", petsc_options={"pc_hp2l_smoother": "blocks"})
    problem.solve()
    assert_close(problem.x, case.reference().x)
