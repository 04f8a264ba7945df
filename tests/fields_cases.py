"""Problems with several fields. Coefficients are Constants, so that few forms are compiled."""

from typing import NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import div, grad, inner, sym

from solver_cases import new_prefix

MUMPS = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 200,
    "ksp_error_if_not_converged": True,
}


def constants(domain, *values):
    return fem.Constant(domain, np.array(values, dtype=default_scalar_type))


def element(domain, degree, vector=False, family="Lagrange"):
    shape = (domain.geometry.dim,) if vector else None
    return basix.ufl.element(family, domain.basix_cell(), degree, shape=shape)


def everywhere(x):
    return np.full(x.shape[1], True)


def at_left(x):
    return np.isclose(x[0], 0)


class Spaces:
    """Some fields as one mixed space, or as the blocks of a matrix of this `kind`."""

    def __init__(self, domain, elements, kind):
        self.domain, self.mixed = domain, kind == "mixed"
        self.kind = None if self.mixed else kind
        if self.mixed:
            self.W = fem.functionspace(domain, basix.ufl.mixed_element(elements))
        else:
            self.spaces = [fem.functionspace(domain, each) for each in elements]
            self.W = ufl.MixedFunctionSpace(*self.spaces)
        self.trials, self.tests = ufl.TrialFunctions(self.W), ufl.TestFunctions(self.W)

    def condition(self, index, where, value=None, dim=None):
        domain = self.domain
        dim = domain.topology.dim - 1 if dim is None else dim
        entities = mesh.locate_entities_boundary(domain, dim, where)
        domain.topology.create_connectivity(dim, domain.topology.dim)
        V = self.W.sub(index).collapse()[0] if self.mixed else self.spaces[index]
        g = fem.Function(V)
        if value is not None:
            g.interpolate(value)
        if not self.mixed:
            return fem.dirichletbc(g, fem.locate_dofs_topological(V, dim, entities))
        dofs = fem.locate_dofs_topological((self.W.sub(index), V), dim, entities)
        return fem.dirichletbc(g, dofs, self.W.sub(index))

    def blocks(self, form):
        return form if self.mixed else ufl.extract_blocks(form)


class Case(NamedTuple):
    spaces: Spaces
    a: ufl.Form
    L: ufl.Form
    bcs: list
    constants: fem.Constant
    # The field that is known only up to a constant.
    floating: int | None = None

    def problem(self, options=None, make=LinearProblem, P=None):
        spaces = self.spaces
        return make(
            spaces.blocks(self.a),
            spaces.blocks(self.L),
            P=None if P is None else spaces.blocks(P),
            bcs=self.bcs,
            kind=spaces.kind,
            petsc_options_prefix=new_prefix(),
            petsc_options=options,
        )

    def reference(self):
        singular = {} if self.floating is None else {"mat_mumps_icntl_24": 1}
        return self.values(self.problem(MUMPS | singular).solve())

    def values(self, solution):
        """Each field's dofs from all ranks."""
        parts = solution if isinstance(solution, list) else [u.collapse() for u in solution.split()]
        arrays = []
        for index, u in enumerate(parts):
            dofmap = u.function_space.dofmap
            owned = u.x.array[: dofmap.index_map.size_local * dofmap.index_map_bs]
            whole = np.concatenate(self.spaces.domain.comm.allgather(owned))
            arrays.append(whole - whole.mean() * (index == self.floating))
        return arrays

    def error(self, solution, reference=None):
        """The relative distance from the direct solver's answer in the worst field."""
        pairs = zip(self.values(solution), reference or self.reference(), strict=True)
        return max(np.linalg.norm(x - y) / np.linalg.norm(y) for x, y in pairs)


def swirl(x):
    return ufl.as_vector([ufl.sin(3 * x[(i + 1) % len(x)] + x[i]) for i in range(len(x))])


def flow(
    domain,
    kind="mixed",
    *,
    degree=2,
    pressure=None,
    boundary="outflow",
    viscosity=1.0,
    contrast=1.0,
    inertia=0.0,
    wind=0.0,
    compliance=0.0,
    unit=1.0,
):
    """Stokes flow, a step of Navier-Stokes, or nearly incompressible elasticity.

    `boundary` is "outflow", "enclosed", or "pinned" for an enclosed flow with one pressure given.
    `unit` multiplies the equation of continuity.
    """
    elements = [element(domain, degree, True), pressure or element(domain, degree - 1)]
    spaces, dx = Spaces(domain, elements, kind), ufl.dx(degree=2 * degree)
    (u, p), (v, q), x = spaces.trials, spaces.tests, ufl.SpatialCoordinate(domain)
    c = constants(domain, viscosity, np.log(contrast) / 2, inertia, wind, compliance, unit)
    nu = c[0] * ufl.exp(c[1] * ufl.sin(5 * x[0]) * ufl.sin(5 * x[1]))
    a = inner(2 * nu * sym(grad(u)), grad(v)) + inner(
        c[2] * u + 4 * c[3] * x[1] * (1 - x[1]) * u.dx(0), v
    )
    a -= inner(p, div(v)) + c[5] * inner(div(u) + c[4] * p, q)
    L = (inner(swirl(x), v) + inner(constants(domain, 0)[0], q)) * dx
    end = domain.comm.allreduce(domain.geometry.x[:, 0].max(initial=0), max)
    walls = (
        (lambda x: (x[0] < end - 1e-9) | (x[1] * (1 - x[1]) < 1e-9))
        if boundary == "outflow"
        else everywhere
    )
    bcs = [spaces.condition(0, walls)]
    if boundary == "pinned":
        bcs.append(spaces.condition(1, lambda x: np.abs(x).sum(axis=0) < 1e-9, dim=0))
    return Case(spaces, a * dx, L, bcs, c, 1 if boundary == "enclosed" and not compliance else None)


def thermoelasticity(domain, kind="mixed", *, degrees=(2, 1), stiffness=1e11, feedback=0.0):
    """Steel in SI units. With `feedback`, compression heats it, as in a time step."""
    spaces = Spaces(domain, [element(domain, degrees[0], True), element(domain, degrees[1])], kind)
    (u, T), (v, S), x = spaces.trials, spaces.tests, ufl.SpatialCoordinate(domain)
    c = constants(domain, stiffness, 1e-5 * stiffness, 10.0, feedback)
    a = c[0] * (inner(2 * sym(grad(u)), grad(v)) + inner(div(u), div(v))) - c[1] * inner(T, div(v))
    a += c[2] * inner(grad(T), grad(S)) + c[3] * inner(div(u), S)
    L = inner(1e4 * swirl(x), v) + inner(1e3 * x[1], S)
    bcs = [spaces.condition(0, at_left), spaces.condition(1, at_left, lambda x: 20 * x[1])]
    return Case(spaces, a * ufl.dx, L * ufl.dx(degree=4), bcs, c)


def two_scalars(domain, kind, degree, diffusion, reaction, load=(1, 1), where=at_left):
    """-div(diffusion grad u) + reaction u = f, with matrices of two rows."""
    spaces = Spaces(domain, [element(domain, degree)] * 2, kind)
    u, v, x = spaces.trials, spaces.tests, ufl.SpatialCoordinate(domain)
    c = constants(domain, *diffusion, *reaction, load)
    a = sum(
        c[i, j] * inner(grad(u[j]), grad(v[i])) + c[2 + i, j] * inner(u[j], v[i])
        for i in range(2)
        for j in range(2)
    )
    L = sum(c[4, i] * inner(swirl(x)[i], v[i]) for i in range(2))
    bcs = [spaces.condition(i, where) for i in range(2) if where]
    return Case(spaces, a * ufl.dx, L * ufl.dx(degree=4), bcs, c)


def reaction_diffusion(domain, kind="mixed", *, degree=3, rate=1e4, unit=1e-10):
    """Two species that turn into one another, the second counted in another `unit`."""
    diffusion, reaction = (
        [(1, 0), (0, 0.1 * unit)],
        [(rate, -2 * rate * unit), (-rate, 2 * rate * unit)],
    )
    return two_scalars(domain, kind, degree, diffusion, reaction)


def cahn_hilliard(domain, kind="mixed", *, degree=2, step=1e-4):
    """The Jacobian of a time step, where the mixture is unstable."""
    diffusion, reaction = [(0, step), (-1e-2, 0)], [(1, 0), (10, 1)]
    return two_scalars(domain, kind, degree, diffusion, reaction, where=None)


def plate(domain, kind="mixed", *, degrees=(3, 2), thickness=0.1):
    """A clamped Reissner-Mindlin plate of steel."""
    spaces = Spaces(domain, [element(domain, degrees[0]), element(domain, degrees[1], True)], kind)
    (w, theta), (z, eta), x = spaces.trials, spaces.tests, ufl.SpatialCoordinate(domain)
    c = constants(domain, 2e10 * thickness**3, 7e10 * thickness, 0)
    a = c[0] * (0.7 * inner(sym(grad(theta)), grad(eta)) + 0.3 * inner(div(theta), div(eta)))
    a += c[1] * inner(grad(w) - theta, grad(z) - eta)
    L = inner(1e3 * x[0], z) + inner(c[2], eta[0])
    bcs = [spaces.condition(i, everywhere) for i in range(2)]
    return Case(spaces, a * ufl.dx, L * ufl.dx, bcs, c)
