"""With the constraints of dolfinx_mpc, iterations do not grow with the mesh."""

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh

import dolfinx_hp2l as hp2l
import fields_cases as cases
from hp_cases import COMM
from solver_cases import Equation, new_prefix, viewed

dolfinx_mpc = pytest.importorskip("dolfinx_mpc")
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def on_walls(x):
    return np.isclose(x[1] * (1 - x[1]), 0)


def periodic(whole, parts, bcs, shift=lambda y: y):
    ties = dolfinx_mpc.MultiPointConstraint(whole)
    facets = mesh.locate_entities_boundary(whole.mesh, 1, lambda x: np.isclose(x[0], 1))
    tags = mesh.meshtags(whole.mesh, 1, np.sort(facets), 1)
    for V in parts:
        ties.create_periodic_constraint_topological(
            V, tags, 1, lambda x: np.array([x[0] - 1, shift(x[1]), x[2]]), bcs
        )
    ties.finalize()
    return ties


def iterations(a, L, ties, bcs, options=None):
    def problem(options):
        prefix = new_prefix()
        return dolfinx_mpc.LinearProblem(a, L, ties, bcs, None, prefix, options)

    reference = problem(cases.MUMPS).solve().x.array
    for method in ("auto", "star"):
        ours = problem(
            (options or {}) | ({"pc_hp2l_coarse_space": "linear"} if method == "star" else {})
        )
        hp2l.attach(ours, method=method)
        assert np.abs(ours.solve().x.array - reference).max() < 1e-8 * np.abs(reference).max()
    assert "solver: fieldsplit" in viewed(ours.solver)
    return ours.solver.getIterationNumber()


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    "shift", [lambda y: y, lambda y: y + 0.3 * y * (1 - y)], ids=["matching", "not"]
)
def test_periodic_diffusion(shift):
    counts = []
    for n in (8, 32):
        V = fem.functionspace(mesh.create_unit_square(COMM, n, n), ("Lagrange", 4))
        bcs = [fem.dirichletbc(default_scalar_type(0), fem.locate_dofs_geometrical(V, on_walls), V)]
        equation, options = Equation(V), {"ksp_type": "cg", "ksp_rtol": 1e-11}
        L = ufl.inner(ufl.SpatialCoordinate(V.mesh)[0], ufl.TestFunction(V)) * ufl.dx
        counts.append(iterations(equation.a, L, periodic(V, [V], bcs, shift), bcs, options))
    assert 3 < counts[1] <= min(counts[0] + 3, 20), counts


@pytest.mark.ranks(1, 2)
def test_periodic_flow():
    counts = []
    for n in (8, 24):
        case = cases.flow(mesh.create_unit_square(COMM, n, n), compliance=1e-3)
        W, bcs = case.spaces.W, [case.spaces.condition(0, on_walls)]
        counts.append(iterations(case.a, case.L, periodic(W, [W.sub(0), W.sub(1)], bcs), bcs))
    assert counts[1] <= min(counts[0] + 5, 40), counts
