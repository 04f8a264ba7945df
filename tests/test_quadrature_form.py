"""Element matrices by dense products, against those of FFCx's own kernels."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import div, dot, dx, grad, inner

import dolfinx_hp2l as hp2l
from dolfinx_hp2l.assembly import quadrature_form
from dolfinx_hp2l.assembly.form_kernels import FormKernels
from dolfinx_hp2l.assembly.quadrature_form import QuadratureForm
from hp_cases import DIRECT, PHASE, constant, quarter_annulus
from solver_cases import clamped, distance, elasticity_forms, irregular, lagrange, surface

MESHES = {
    "quadrilaterals": lambda: irregular("quadrilateral", 2),
    "tetrahedra": lambda: irregular("tetrahedron", 2),
    "hexahedra": lambda: irregular("hexahedron", 2),
    "curved": lambda: quarter_annulus(2),
    "surface": surface,
}


def random_function(domain, element):
    f = fem.Function(fem.functionspace(domain, element))
    f.x.array[:] = 1 + 0.1 * np.random.default_rng(0).random(len(f.x.array))
    f.x.scatter_forward()
    return f


def both_ways(a):
    V = a.arguments()[0].ufl_function_space()
    size = V.dofmap.list.shape[1] * V.dofmap.bs
    kernels = FormKernels.of_compiled(form := fem.form(a), V.mesh, (size, size))
    return kernels, QuadratureForm.split(a, kernels, V, None), form


def assert_same_matrices(a):
    kernels, split, _ = both_ways(a)
    topology = kernels.mesh.topology
    cells = np.arange(topology.index_map(topology.dim).size_local, dtype=np.int32)
    expected = kernels.on_cells(cells)
    assert np.abs(split.on_cells(cells) - expected).max() < 1e-13 * np.abs(expected).max()


@pytest.mark.complex
@pytest.mark.parametrize("kind", MESHES)
def test_each_kind_of_mesh(kind):
    V = lagrange(MESHES[kind](), 2 if kind == "hexahedra" else 3)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    assert_same_matrices(PHASE * ufl.exp(x[0]) * inner(grad(u), grad(v)) * dx)


@pytest.mark.complex
@pytest.mark.ranks(1, 3)
def test_subdomains_rules_facets_and_coefficients_of_all_kinds():
    V = lagrange(domain := irregular("triangle", 5), 4)
    u, v, h = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.CellDiameter(domain)
    k, wind = random_function(domain, ("Lagrange", 3)), random_function(domain, ("RT", 2))
    cells = mesh.locate_entities(domain, 2, lambda x: x[0] < 0.7)
    tags = mesh.meshtags(domain, 2, cells, 1 + cells % 3)
    dx, energy = ufl.Measure("dx", domain, subdomain_data=tags), ufl.variable(k)
    a = ufl.diff(energy**3, energy) * inner(grad(u), grad(v)) * dx + inner(u, v) * ufl.ds
    a += PHASE * inner(dot(wind, grad(u)), v + h * dot(wind, grad(v))) * dx((1, 2))
    a += inner(constant(domain, 3) * u, v) * dx(2, degree=3)
    a += inner(ufl.conditional(ufl.real(k) > 1.05, u.dx(1), 0), v) * dx(3, scheme="Gauss-Jacobi")
    assert_same_matrices(a)


@pytest.mark.complex
@pytest.mark.parametrize("kind", ["elasticity", "mass", "convection", "hyperelasticity"])
def test_vector_spaces(kind):
    V = lagrange(irregular("triangle", 2), 3, (3 if kind == "mass" else 2,))
    u, v, w = ufl.TrialFunction(V), ufl.TestFunction(V), random_function(V.mesh, V.ufl_element())
    F = ufl.Identity(2) + 0.1 * grad(w) if kind == "hyperelasticity" else None
    forms = {
        "elasticity": lambda: elasticity_forms(V)[0],
        "mass": lambda: (inner(u, v) + PHASE * inner(u[2], v[0])) * dx,
        "convection": lambda: inner(dot(grad(u), w) + dot(grad(w), u), v) * dx,
        "hyperelasticity": lambda: ufl.derivative(
            inner(F - ufl.inv(F).T, grad(v)) * dx(degree=6), w
        ),
    }
    assert_same_matrices(forms[kind]())


@pytest.mark.parametrize("kind", ["second derivatives", "vertex rule", "quadrature", "facets"])
def test_other_forms_are_left_to_ffcx(kind):
    V = lagrange(domain := irregular("triangle", 2), 3)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    at_points = fem.Function(
        fem.functionspace(domain, basix.ufl.quadrature_element("triangle", degree=4))
    )
    a = {
        "second derivatives": (inner(u, v) + inner(div(grad(u)), v.dx(0))) * dx,
        "vertex rule": inner(u, v) * dx(scheme="vertex", degree=1),
        "quadrature": at_points * inner(u, v) * dx,
        "facets": inner(u, v) * ufl.ds,
    }[kind]
    assert both_ways(a)[1] is None


@pytest.mark.ranks(1, 2)
def test_a_problem_large_enough_for_it_follows_its_coefficients():
    V = lagrange(domain := irregular("tetrahedron", 4), 6)
    u, v, k = ufl.TrialFunction(V), ufl.TestFunction(V), random_function(domain, ("DG", 0))
    forms = (k * inner(grad(u), grad(v)) * dx, ufl.conj(v) * dx)
    arguments = {"bcs": [clamped(V, value=0.1)], "petsc_options_prefix": "split_"}
    assert quadrature_form.pays(V)
    problem = hp2l.LinearProblem(*forms, **arguments)
    problem.solve()
    k.x.array[:] **= 20
    reference = LinearProblem(
        *forms, **arguments | {"petsc_options_prefix": "lu_"}, petsc_options=DIRECT
    )
    assert distance(problem.solve().x.petsc_vec, reference.solve().x.petsc_vec) < 1e-8
