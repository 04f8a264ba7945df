"""Element tensors from pointwise factors, against those of FFCx's own kernels."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import div, dot, ds, dx, grad, inner

from dolfinx_hp2l.assembly.form_kernels import FormKernels, owned_cells
from dolfinx_hp2l.assembly.native_code import flags_for
from dolfinx_hp2l.assembly.quadrature_kernel import QuadratureKernel
from dolfinx_hp2l.assembly.reference_rules import TensorBasis, basix_rule
from hp_cases import COMM, PHASE, constant, from_arrays, quarter_annulus
from solver_cases import elasticity_forms, irregular, lagrange, surface

# The references are only run on a few cells.
QUICK = {"cffi_extra_compile_args": ["-O0", "-g0"]}


def curved(cell):
    """One cell of second order, with all its nodes displaced."""
    nodes = basix.ufl.element("Lagrange", cell, 2).basix_element.points
    nodes = nodes + np.random.default_rng(1).uniform(-0.04, 0.04, nodes.shape)
    return from_arrays(cell, np.arange(len(nodes))[None], nodes, order=2)


MESHES = {
    "intervals": lambda: irregular("interval", 3),
    "quadrilaterals": lambda: irregular("quadrilateral", 2),
    "tetrahedra": lambda: irregular("tetrahedron", 2),
    "hexahedra": lambda: irregular("hexahedron", 2),
    "curved triangles": lambda: quarter_annulus(2),
    "curved quadrilateral": lambda: curved("quadrilateral"),
    "curved hexahedron": lambda: curved("hexahedron"),
    "surface": surface,
}


def random_function(domain, element):
    f = fem.Function(fem.functionspace(domain, element))
    f.x.array[:] = 1 + 0.1 * np.random.default_rng(0).random(len(f.x.array))
    f.x.scatter_forward()
    return f


def compiled(form):
    V = form.arguments()[0].ufl_function_space()
    shape = (V.element.space_dimension,) * len(form.arguments())
    return FormKernels.compile(form, V.mesh, shape, {"jit_options": QUICK})


def assert_same_tensors(form, by_quadrature=True):
    own = compiled(form)
    inside = own.inside_cells().integrals
    assert all(isinstance(each.kernel, QuadratureKernel) == by_quadrature for each in inside)
    reference = fem.form(form, jit_options=QUICK)
    cells = owned_cells(own.mesh)
    expected = FormKernels.of_compiled(reference, own.mesh, own.shape).on_cells(cells)
    assert np.abs(own.on_cells(cells) - expected).max() < 1e-13 * np.abs(expected).max()


@pytest.mark.parametrize(
    "kind",
    [pytest.param(k, marks=[pytest.mark.complex] * ("quadrilateral" in k)) for k in MESHES],
)
def test_each_kind_of_mesh(kind):
    V = lagrange(domain := MESHES[kind](), 2 if "hexahedr" in kind else 3)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    a = PHASE * ufl.exp(x[0]) * inner(grad(u), grad(v)) * dx(degree=6)
    assert_same_tensors(a + inner(dot(grad(u), ufl.FacetNormal(domain)), v) * ds(degree=4))


@pytest.mark.complex
@pytest.mark.ranks(1, 3)
def test_subdomains_rules_facets_and_coefficients_of_all_kinds():
    V = lagrange(domain := irregular("triangle", 5), 4)
    u, v, h = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.CellDiameter(domain)
    fields = [basix.ufl.element("RT", "triangle", 2), basix.ufl.element("P", "triangle", 3)]
    wind, k = ufl.split(random_function(domain, basix.ufl.mixed_element(fields)))
    K = random_function(domain, basix.ufl.element("P", "triangle", 1, shape=(2, 2), symmetry=True))
    cells = mesh.locate_entities(domain, 2, lambda x: x[0] < 0.7)
    tags = mesh.meshtags(domain, 2, cells, 1 + cells % 3)
    dx, energy = ufl.Measure("dx", domain, subdomain_data=tags), ufl.variable(k)
    a = ufl.diff(energy**3, energy) * inner(K * grad(u), grad(v)) * dx
    a += ufl.FacetArea(domain) / ufl.Circumradius(domain) * inner(u, v) * ds
    a += PHASE * inner(dot(wind, grad(u)) - div(grad(u)), v + h * dot(wind, grad(v))) * dx((1, 2))
    a += inner(constant(domain, [[3, 4], [5, 6]])[1, 0] * u, constant(domain, 7) * v) * dx(
        2, degree=3
    )
    a += inner(ufl.conditional(ufl.real(k) > 1.05, u.dx(1), 0), v) * dx(3, scheme="Gauss-Jacobi")
    assert_same_tensors(a)


@pytest.mark.parametrize(
    ("cell", "kind"),
    [
        ("triangle", "elasticity"),
        ("triangle", "hyperelasticity"),
        pytest.param("triangle", "convection", marks=pytest.mark.complex),
        ("quadrilateral", "mass"),
        pytest.param("quadrilateral", "convection", marks=pytest.mark.complex),
        ("quadrilateral", "residual"),
        ("hexahedron", "elasticity"),
    ],
)
def test_vector_spaces(cell, kind):
    domain = irregular(cell, 2)
    components = 3 if kind == "mass" else domain.topology.dim
    V = lagrange(domain, 2 if cell == "hexahedron" else 3, (components,))
    u, v, w = ufl.TrialFunction(V), ufl.TestFunction(V), random_function(domain, V.ufl_element())

    def residual():
        F = ufl.Identity(2) + 0.1 * grad(w)
        return inner(F - ufl.inv(F).T, grad(v)) * dx(degree=6) + inner(w, v) * ds

    forms = {
        "elasticity": lambda: elasticity_forms(V)[0],
        "mass": lambda: (inner(u, v) + inner(u[2], v[0])) * dx(scheme="GLL", degree=4),
        "convection": lambda: PHASE * inner(dot(grad(u), w) + dot(grad(w), u), v) * dx,
        "hyperelasticity": lambda: ufl.derivative(residual(), w),
        "residual": residual,
    }
    assert_same_tensors(forms[kind]())


def test_a_space_of_symmetric_tensors():
    element = basix.ufl.element("Lagrange", "triangle", 2, shape=(2, 2), symmetry=True)
    V = fem.functionspace(irregular("triangle", 2), element)
    assert_same_tensors(inner(div(ufl.TrialFunction(V)), div(ufl.TestFunction(V))) * dx)


def test_second_derivatives_and_state_at_quadrature_points_on_quadrilaterals():
    V = lagrange(domain := irregular("quadrilateral", 2), 3)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    state = random_function(domain, basix.ufl.quadrature_element("quadrilateral", degree=6))
    assert_same_tensors(state * (inner(u, v) + inner(div(grad(u)), v.dx(0))) * dx)


@pytest.mark.parametrize("kind", ["vertex rule", "other geometry"])
def test_other_integrals_are_left_to_ffcx(kind):
    V = lagrange(domain := irregular("triangle", 2), 3)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = {
        "vertex rule": inner(u, v) * dx(scheme="vertex", degree=1),
        "other geometry": ufl.classes.ReferenceCellEdgeVectors(domain)[0, 0] * inner(u, v) * dx,
    }[kind]
    assert_same_tensors(a + inner(u, v) * ds, by_quadrature=False)


def test_high_degrees_on_a_curved_hexahedron_integrate_a_linear_function():
    """Its gradient is constant, so its energy is a multiple of the volume."""
    domain = curved("hexahedron")
    volume = fem.assemble_scalar(fem.form(1 * dx(domain, degree=5), jit_options=QUICK))
    modules = set()
    for degree in (3, 6):
        V = lagrange(domain, degree)
        assert TensorBasis.of(
            V.ufl_element(), 1, basix_rule(domain.basix_cell(), 5, "default", None)[0]
        )
        kernels = compiled(
            inner(grad(ufl.TrialFunction(V)), grad(ufl.TestFunction(V))) * dx(degree=12)
        )
        values = (V.tabulate_dof_coordinates() @ [1, 2, 3])[V.dofmap.list[0]]
        (matrix,) = kernels.on_cells(owned_cells(domain))
        assert values @ matrix @ values == pytest.approx(14 * volume, rel=1e-12)
        modules.add(kernels.integrals[0].kernel.function.module.__name__)
    assert len(modules) == 1, "One compiled function serves all degrees."


@pytest.mark.ranks(2)
def test_native_flags_need_one_processor_on_all_ranks():
    assert "-march=native" in flags_for(COMM, "same")
    assert flags_for(COMM, f"processor{COMM.rank}") is None
    assert flags_for(COMM, "known" if COMM.rank else None) is None
