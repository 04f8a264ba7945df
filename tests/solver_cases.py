"""Meshes, problems and independent references for the tests of the preconditioner."""

import functools
import itertools
import tempfile
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, graph, mesh
from dolfinx.fem.petsc import LinearProblem, assemble_matrix
from dolfinx.mesh import GhostMode
from petsc4py import PETSc

import dolfinx_hp2l as hp2l
from dolfinx_hp2l.compat.meshes import geometry_dofmap
from hp_cases import COMM, box, constant, from_arrays

# Iterations allowed to a residual of 1e-10 on well-behaved problems of modest degree.
BOUND = {"auto": 40, "star": 25, "bank": 80}
METHODS = list(BOUND)
# To save time, only the default runs on both two and three ranks.
each_method = pytest.mark.parametrize(
    "method",
    [
        "auto",
        pytest.param("star", marks=pytest.mark.ranks(1, 2)),
        pytest.param("bank", marks=pytest.mark.ranks(1, 3)),
    ],
)


def irregular_arrays(cell, n, seed=0):
    """Cells and points of a unit box with displaced inner vertices and every numbering shuffled."""
    regular = box(cell, n, MPI.COMM_SELF)
    rng, dim = np.random.default_rng(seed), regular.topology.dim
    points, cells = regular.geometry.x[:, :dim].copy(), geometry_dofmap(regular)
    inside = (points > 1e-9) & (points < 1 - 1e-9)
    points += inside * rng.uniform(-0.2, 0.2, points.shape) / n
    order = rng.permutation(len(points))
    cells = np.argsort(order)[rng.permutation(cells)]
    if cells.shape[1] == dim + 1:
        cells = rng.permuted(cells, axis=1)
    return cells, points[order]


def irregular(cell, n, seed=0, ghost_mode=GhostMode.shared_facet):
    return from_arrays(cell, *irregular_arrays(cell, n, seed), ghost_mode=ghost_mode)


def surface():
    cells, points = irregular_arrays("triangle", 8)
    height = 0.4 * np.sin(3 * points[:, 0]) * np.cos(2 * points[:, 1])
    return from_arrays("triangle", cells, np.column_stack([points, height]))


def graded():
    """Cells shrink ten-thousandfold towards a corner and keep their shape."""
    domain = box("triangle", 16)
    domain.geometry.x[:] *= np.linalg.norm(domain.geometry.x, axis=1, keepdims=True) ** 3
    return domain


def partitioned(cells, points, owners):
    """A triangle mesh with each cell on the given rank."""
    if COMM.rank > 0:
        cells, points, owners = cells[:0], points[:0], owners[:0]
    destinations = graph.adjacencylist(owners.astype(np.int32)[:, None])._cpp_object
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    return mesh.create_mesh(COMM, cells, element, points, lambda *_: destinations)


def gmsh_mesh(dim, size):
    """The unit box with a round hole."""
    try:
        import gmsh
    except (ImportError, OSError) as error:
        pytest.skip(f"Gmsh does not load: {error}")
    from dolfinx.io.gmsh import model_to_mesh

    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    occ = gmsh.model.occ
    if dim == 2:
        body, hole = occ.addRectangle(0, 0, 0, 1, 1), occ.addDisk(0.4, 0.5, 0, 0.2, 0.2)
    else:
        body, hole = occ.addBox(0, 0, 0, 1, 1, 1), occ.addSphere(0.4, 0.5, 0.5, 0.25)
    [(_, body)], _ = occ.cut([(dim, body)], [(dim, hole)])
    occ.synchronize()
    gmsh.model.addPhysicalGroup(dim, [body], 1)
    gmsh.option.setNumber("Mesh.MeshSizeMin", size)
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.model.mesh.generate(dim)
    domain = model_to_mesh(gmsh.model, COMM, 0, gdim=dim).mesh
    gmsh.finalize()
    return domain


def lagrange(domain, degree=4, shape=None):
    return fem.functionspace(domain, ("Lagrange", degree, shape))


@functools.cache
def square_space(n=6, degree=4):
    """Kept for the whole run: DOLFINx's matrices and vectors are of no use without their mesh."""
    return lagrange(irregular("triangle", n), degree)


def boundary_facets(domain):
    domain.topology.create_connectivity(domain.topology.dim - 1, domain.topology.dim)
    return mesh.exterior_facet_indices(domain.topology)


def clamped(V, facets=None, value=0.0):
    """A constant Dirichlet condition on these facets, or on the whole boundary."""
    facets = boundary_facets(V.mesh) if facets is None else facets
    dofs = fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, facets)
    return fem.dirichletbc(_field(V, value), dofs)


def side(domain, axis, position):
    return mesh.locate_entities_boundary(
        domain, domain.topology.dim - 1, lambda x: np.isclose(x[axis], position)
    )


def _field(V, value):
    """A Function from a function of position, or from one value for all points."""
    field = fem.Function(V)
    if callable(value):
        field.interpolate(value)
    else:
        field.x.array.reshape(-1, V.dofmap.bs)[:] = value
    return field


class Equation:
    """-div(k D grad u) + b . grad u + c u = f. One compiled form serves all values of the data.

    k and c are constant on each cell, b is linear, and D is one diagonal matrix.
    """

    def __init__(self, V, k=1.0, D=1.0, b=0.0, c=0.0, f=1.0):
        domain, gdim = V.mesh, V.mesh.geometry.dim
        cellwise = fem.functionspace(domain, ("DG", 0))
        self.V, self.k, self.c, self.f = V, *(_field(cellwise, data) for data in (k, c, f))
        self.b = _field(lagrange(domain, 1, (gdim,)), b)
        D = constant(domain, np.full(gdim, D))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.a = (
            ufl.inner(self.k * ufl.elem_mult(D, ufl.grad(u)), ufl.grad(v))
            + ufl.inner(ufl.dot(self.b, ufl.grad(u)) + self.c * u, v)
        ) * ufl.dx(degree=2 * V.ufl_element().embedded_superdegree)
        self.L = ufl.inner(self.f, v) * ufl.dx

    def problem(self, bcs=None, **arguments):
        """DOLFINx's LinearProblem; without `bcs`, u = 0 on the boundary."""
        return linear_problem(
            self.a, self.L, [clamped(self.V)] if bcs is None else bcs, **arguments
        )

    def matrix(self, bcs=None, diag=1.0):
        return assembled(self.a, [clamped(self.V)] if bcs is None else bcs, diag)


PAPER_EQUATIONS = {
    "poisson": {},
    "anisotropic": {"D": (1e-3, 1)},
    "convection": {"b": (1e3, 0)},
    "rotating": {"b": lambda x: 1e3 * np.array([x[1] - 0.5, 0.5 - x[0]])},
    "helmholtz": {"c": -1e3},
    "reaction": {"c": 1e3},
}


def weak_condition_forms(V, penalty, consistency):
    """Robin's condition, or with `consistency` 1 Nitsche's, for the boundary value 1 + x."""
    equation, n = Equation(V), ufl.FacetNormal(V.mesh)
    u, v = equation.a.arguments()[::-1]
    penalty, consistency = constant(V.mesh, penalty), constant(V.mesh, consistency)
    g = 1 + ufl.SpatialCoordinate(V.mesh)[0]
    flux_u, flux_v = ufl.dot(ufl.grad(u), n), ufl.dot(ufl.grad(v), n)
    a = penalty * u * v - consistency * (flux_u * v + u * flux_v)
    L = g * (penalty * v - consistency * flux_v)
    return equation.a + a * ufl.ds, equation.L + L * ufl.ds


def elasticity_forms(V, volume_modulus=1.5):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    strain_u, strain_v = ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v))
    a = (
        2 * ufl.inner(strain_u, strain_v)
        + constant(V.mesh, volume_modulus) * ufl.inner(ufl.div(u), ufl.div(v))
    ) * ufl.dx
    return a, ufl.inner(constant(V.mesh, np.arange(1, V.value_size + 1)), v) * ufl.dx


_serial_numbers = itertools.count(1)


def new_prefix():
    """PETSc keeps options for the whole run, so no two solvers may share a prefix."""
    return f"case{next(_serial_numbers)}_"


def linear_problem(a, L, bcs, options=None, kind_of_problem=LinearProblem, **arguments):
    return kind_of_problem(
        a, L, bcs=bcs, petsc_options_prefix=new_prefix(), petsc_options=options, **arguments
    )


def assembled(a, bcs=(), diag=1.0):
    A = assemble_matrix(fem.form(a), bcs=list(bcs), diag=diag)
    A.assemble()
    return A


def random_vector(A, seed=0):
    rng, x = np.random.default_rng([seed, COMM.rank]), A.createVecRight()
    x.array[:] = rng.standard_normal(x.getLocalSize())
    if np.iscomplexobj(default_scalar_type(0)):
        x.array[:] += 1j * rng.standard_normal(x.getLocalSize())
    return x


def krylov_solver(A, V, method=None, kind="cg", rtol=1e-10, options=None):
    """A bare KSP that measures the true residual, with the preconditioner attached."""
    ksp = PETSc.KSP().create(A.comm)
    ksp.setOptionsPrefix(new_prefix())
    ksp.setOperators(A)
    ksp.setType(kind)
    ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
    ksp.setTolerances(rtol=rtol, max_it=500)
    ksp.setGMRESRestart(200)
    database = PETSc.Options(ksp.getOptionsPrefix())
    for name, value in (options or {}).items():
        database[name] = value
    hp2l.attach(ksp, V, method=method)
    ksp.setFromOptions()
    return ksp


def direct_solution(A, b):
    ksp = PETSc.KSP().create(A.comm)
    ksp.setOperators(A)
    ksp.setType("preonly")
    ksp.setErrorIfNotConverged(True)
    ksp.getPC().setType("lu")
    ksp.getPC().setFactorSolverType("mumps")
    ksp.getPC().setFactorSetUpSolverType()
    ksp.getPC().getFactorMatrix().setMumpsIcntl(14, 200)
    x = A.createVecRight()
    ksp.solve(b, x)
    ksp.destroy()
    return x


def distance(x, reference):
    """The relative difference of two vectors in the 2-norm."""
    difference = x.copy()
    difference.axpy(-1, reference)
    return difference.norm() / reference.norm()


def residual(A, x, b):
    product = b.duplicate()
    A.mult(x, product)
    return distance(product, b)


def gathered(x):
    return np.concatenate(COMM.allgather(x.array_r.copy()))


def dense(A):
    """The whole matrix on every rank."""
    starts, columns, values = A.getValuesCSR()
    rows = np.zeros((len(starts) - 1, A.getSize()[1]), dtype=values.dtype)
    rows[np.repeat(np.arange(len(rows)), np.diff(starts)), columns] = values
    return np.vstack(COMM.allgather(rows))


def assert_solved(problem, bound, tolerance=1e-7):
    """After `attach`: the problem gets the direct solver's answer in at most `bound` iterations."""
    uh = problem.solve()
    assert distance(uh.x.petsc_vec, direct_solution(problem.A, problem.b)) < tolerance
    assert 0 < problem.solver.getIterationNumber() <= bound


def assert_drop_in(problem, method=None, bound=None, tolerance=1e-7):
    hp2l.attach(problem, method=method)
    assert_solved(problem, bound or BOUND[method or "auto"], tolerance)


def assert_ksp_solves(ksp, bound, seed=0, tolerance=1e-7):
    """A bare KSP gets the direct solver's answer for a random right-hand side."""
    A = ksp.getOperators()[0]
    b, x = random_vector(A, seed), A.createVecRight()
    ksp.solve(b, x)
    assert ksp.getConvergedReason() > 0
    assert distance(x, direct_solution(A, b)) < tolerance
    assert ksp.getIterationNumber() <= bound


def viewed(petsc_object):
    """What `view` prints, on every rank."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(COMM.bcast(folder), "view.txt")
        viewer = PETSc.Viewer().createASCII(str(path), comm=COMM)
        petsc_object.view(viewer)
        viewer.destroy()
        return COMM.bcast(path.read_text() if COMM.rank == 0 else None)


def memory(solver):
    return solver.getPC().getPythonContext().memory
