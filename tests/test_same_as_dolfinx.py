"""Seeded differential tests: whatever DOLFINx's problem classes solve, ours solve alike.

A seed chooses the mesh, the subdomain data and a sequence of calls, all of which go to both
classes. The forms stay the same, so that they are compiled once.
"""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from dolfinx.mesh import GhostMode
from petsc4py import PETSc
from ufl import grad, inner

import dolfinx_hp2l as hp2l
from hp_cases import COMM, DIRECT, PHASE, constant
from solver_cases import irregular, lagrange, new_prefix

pytestmark = pytest.mark.ranks(1, 2, 3)
NEWTON = {"snes_rtol": 1e-11, "snes_atol": 1e-11, "snes_stol": 0}
IDS = (1, 2, 3)


def subdomains(domain, dim, style, rng):
    """Subdomain data for cells or facets, without and with the ids that are absent here."""
    topology = domain.topology
    topology.create_connectivity(dim, 2)
    index_map = topology.index_map(dim)
    if style == "none":
        return None, None
    if style == "tags":
        entities = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
        values = (index_map.local_to_global(entities) * 7 % 4).astype(np.int32)
        return (mesh.meshtags(domain, dim, entities, values),) * 2
    cells = topology.index_map(2)
    count = cells.size_local + cells.num_ghosts * (style == "ghosts")
    lists = []
    for id in IDS:
        # In no order, and some twice.
        chosen = rng.integers(count, size=count if rng.random() < 0.6 else 0)
        if dim == 1:
            chosen = np.column_stack([chosen, rng.integers(3, size=len(chosen))]).ravel()
        lists.append((id, chosen.astype(np.int32)))
    return [each for each in lists[::-1] if len(each[1])], lists


class Twins:
    """One problem for each class, on shared data."""

    def __init__(self, seed, nonlinear):
        self.nonlinear, self.rng = nonlinear, np.random.default_rng(seed)
        styles = ("tags", "lists", "ghosts", "none")
        own_rng = np.random.default_rng([seed, COMM.rank])
        self.domain = domain = irregular("triangle", 4, seed, GhostMode.shared_facet)
        self.V = V = lagrange(domain, 3)
        self.k, self.g = fem.Function(lagrange(domain, 2)), fem.Function(V)
        self.wind, self.shift = constant(domain, [0, 0]), constant(domain, 1)
        self.k.x.array[:] = 1
        self.sides = [fem.locate_dofs_geometrical(V, lambda x, i=i: x[i] < 1e-9) for i in (0, 1)]
        self.bcs = [fem.dirichletbc(self.g, self.sides[0])]
        chosen = [styles[(seed + seed // 4) % 4] if seed % 3 else "tags", styles[seed % 4]]
        sparse, full = zip(
            *(subdomains(domain, 2 - i, chosen[i], own_rng) for i in (0, 1)), strict=True
        )
        # Left to itself, the solver would factorise so small a matrix.
        options = {"pc_hp2l_smoother": "blocks"} if seed % 3 != 2 else {}
        # DOLFINx, which assembles for us on ghost cells, needs an empty list for an absent id.
        self.ours = self._problem(hp2l, full if "ghosts" in chosen else sparse, options)
        self.theirs = self._problem(petsc, full, DIRECT)
        self.change_data()

    def _problem(self, module, data, options):
        dx, ds = (
            ufl.Measure(name, self.domain, subdomain_data=each)
            for name, each in zip(("dx", "ds"), data, strict=True)
        )
        w, v, k = fem.Function(self.V), ufl.TestFunction(self.V), self.k
        u = w if self.nonlinear else ufl.TrialFunction(self.V)
        h, x = ufl.CellDiameter(self.domain), ufl.SpatialCoordinate(self.domain)
        a = inner((k + u**2 / 9 if self.nonlinear else k) * grad(u), grad(v)) * dx
        a += inner(ufl.dot(self.wind, grad(u)), v) * dx(1) + inner(u, v) * dx((2, 3), degree=4)
        a += inner(PHASE * self.shift * u, v) * ds + inner(k / h * u, v) * ds((1, 3))
        a += inner(u, v) * ufl.dP
        L = inner(x[0] * k, v) * dx + inner(self.shift, v) * ds(2)
        L += inner(k("+"), ufl.avg(v)) * ufl.dS
        shared = {"u": w, "bcs": self.bcs, "petsc_options_prefix": new_prefix()}
        shared["jit_options"] = {"cffi_extra_compile_args": ["-O0", "-g0"]}
        if self.nonlinear:
            return module.NonlinearProblem(a - L, petsc_options=options | NEWTON, **shared)
        return module.LinearProblem(a, L, petsc_options=options or None, **shared)

    def _compare(self, ours, theirs, tolerance=1e-7):
        assert (ours - theirs).norm() <= tolerance * theirs.norm()

    def _ksp(self, problem):
        return problem.solver.getKSP() if self.nonlinear else problem.solver

    def change_data(self):
        a, b, c = self.rng.random(3)
        self.k.interpolate(lambda x: 1 + 3 * a * x[0] * x[1])
        self.g.interpolate(lambda x: b * np.cos(3 * x[1]))
        self.wind.value[:] = (5 * c * (c > 0.5), 0)
        self.shift.value = 1 + a

    def move_mesh(self):
        self.domain.geometry.x[:, 0] *= 1.1

    def change_conditions(self):
        count = self.rng.integers(3)
        self.bcs[:] = [fem.dirichletbc(self.g, dofs) for dofs in self.sides[:count]]

    def solve(self):
        ours, theirs = self.ours.solve(), self.theirs.solve()
        assert ours is self.ours.u
        assert np.allclose(ours.x.array, theirs.x.array, atol=1e-7)
        self._compare(self.ours.x, self.theirs.x)
        if not self.nonlinear:
            self._compare(self.ours.b, self.theirs.b, 1e-13)

    def multiply(self):
        x, products = self.theirs.x, []
        for problem in (self.ours, self.theirs):
            products.append(x.duplicate())
            self._ksp(problem).getOperators()[0].multTranspose(x, products[-1])
        self._compare(*products)

    def solve_for_another_load(self):
        load, solutions = self.theirs.x.copy(), []
        for problem in (self.ours, self.theirs):
            solutions.append(load.duplicate())
            self._ksp(problem).solve(load, solutions[-1])
        self._compare(*solutions)

    def read_matrix(self):
        self._compare(self.ours.A, self.theirs.A, 1e-7 if self.nonlinear else 1e-13)

    def read_forms(self):
        name = "F" if self.nonlinear else "L"
        assert getattr(self.ours, name).rank == 1

    def factorise(self):
        pc = self._ksp(self.ours).getPC()
        pc.setType("lu")
        pc.setFactorSolverType("mumps")
        self.solve()

    def run(self, steps=9):
        often = [self.change_data, self.move_mesh, self.change_conditions, self.solve]
        calls = [*often, self.multiply, self.solve_for_another_load] * 3
        calls += [self.read_matrix, self.read_matrix, self.read_forms, self.factorise]
        self.solve()
        for index in self.rng.integers(len(calls), size=steps):
            calls[index]()
        self.change_data()
        self.solve_for_another_load()
        self.read_matrix()
        self.solve()


@pytest.mark.parametrize("seed", [pytest.param(0, marks=pytest.mark.complex), *range(1, 8)])
def test_linear_problems(seed):
    Twins(seed, nonlinear=False).run()


@pytest.mark.parametrize("seed", range(8, 12))
def test_nonlinear_problems(seed):
    Twins(seed, nonlinear=True).run()


@pytest.mark.parametrize("nonlinear", [False, True])
def test_the_usual_case_needs_no_matrix(nonlinear):
    twins = Twins(0, nonlinear)
    twins.solve()
    ksp = twins.ours.solver.getKSP() if nonlinear else twins.ours.solver
    assert ksp.getOperators()[0].getType() == PETSc.Mat.Type.PYTHON
