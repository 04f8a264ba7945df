"""Test problems for adaptivity with known solutions, and the true errors of approximations.

All but the Fichera corner are from W. F. Mitchell's NIST collection of problems for adaptive
refinement, as the examples of Hermes state them.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_hp2l.compat.meshes import geometry_dofmap


def _angle(y, x):
    """The angle from 0 to 2 pi, in a form that complex-step differentiation passes through."""
    turn = (x.real * y.imag - y.real * x.imag) / np.maximum(x.real**2 + y.real**2, 1e-300)
    angle = np.arctan2(y.real, x.real)
    angle = np.where(angle < -1e-12, angle + 2 * np.pi, angle)
    return angle + 1j * turn if np.iscomplexobj(x) else angle


NUMPY = SimpleNamespace(exp=np.exp, sin=np.sin, cos=np.cos, atan=np.arctan, sqrt=np.sqrt)


def from_arrays(comm, cell, cells, points):
    points, cells = np.array(points, dtype=float), np.array(cells, dtype=np.int64)
    element = basix.ufl.element("Lagrange", cell, 1, shape=points.shape[1:])
    size = None if comm.rank == 0 else 0
    return mesh.create_mesh(comm, cells[:size], element, points[:size])


def l_shape(comm):
    points = [(0, 0), (1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1)]
    return from_arrays(comm, "triangle", [(0, i, i + 1) for i in range(1, 7)], points)


def slit(comm):
    """The square (-1, 1)^2, cut from its centre to (1, 0)."""
    points = [(0, 0), (1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1), (1, -1), (1, 0)]
    return from_arrays(comm, "triangle", [(0, i, i + 1) for i in range(1, 9)], points)


def unit_square(comm):
    return mesh.create_unit_square(comm, 2, 2)


def centred_square(comm):
    points = [(0, 0), (1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1), (1, -1)]
    return from_arrays(comm, "triangle", [(0, i, i % 8 + 1) for i in range(1, 9)], points)


def fichera_corner(comm):
    """Seven cubes of six tetrahedra, all of which meet at the origin."""
    signs = np.array(list(itertools.product([1, -1], repeat=3))[1:])
    paths = np.eye(3)[list(itertools.permutations(range(3)))].cumsum(axis=1)
    corners = signs[:, None, None] * np.concatenate([0 * paths[:, :1], paths], axis=1) + 0.0
    points, cells = np.unique(corners.reshape(-1, 3), axis=0, return_inverse=True)
    return from_arrays(comm, "tetrahedron", cells.reshape(-1, 4), points)


def corner(x):
    return (x[0] ** 2 + x[1] ** 2) ** (1 / 3) * np.sin(2 / 3 * _angle(x[1], x[0]))


KELLOGG_RATIO = 161.4476387975881


def kellogg(x):
    tau, rho, sigma, pi = 0.1, np.pi / 4, -14.92256510455152, np.pi
    theta = _angle(x[1], x[0])
    quadrant = np.clip(theta.real // (pi / 2), 0, 3).astype(int)
    amplitude = np.cos(tau * np.array([pi / 2 - sigma, rho, sigma, pi / 2 - rho]))[quadrant]
    phase = np.array([pi / 2 - rho, pi - sigma, pi + rho, 3 * pi / 2 + sigma])[quadrant]
    return (x[0] ** 2 + x[1] ** 2) ** (tau / 2) * amplitude * np.cos(tau * (theta - phase))


def _distance(x, m, centre):
    return m.sqrt(sum((x[i] - c) ** 2 for i, c in enumerate(centre)))


def _peak(x, m, centre):
    return m.exp(-1000 * sum((x[i] - c) ** 2 for i, c in enumerate(centre)))


def _layer(x, m):
    ends = (1 - m.exp(-(1 - x[0]) / 0.1)) * (1 - m.exp(-(1 - x[1]) / 0.1))
    return ends * m.cos(np.pi * (x[0] + x[1]))


def _difficulties(x, m):
    wave = m.atan(200 * (_distance(x, m, (0, -0.75)) - 0.75))
    return wave + _peak(x, m, (-np.sqrt(5) / 4, -0.25)) + m.exp(-100 * (1 + x[1]))


def _inverse_distance(x, m):
    return 1 / (1 / (10 * np.pi) + _distance(x, m, (0, 0)))


@dataclass(frozen=True)
class Problem:
    """-div(k grad u) + wind . grad u + c u = f, where u = regular + harmonic.

    `regular(x, m)` and `reaction(x, m)` take their functions from `m`, so that they serve UFL and
    NumPy alike. `harmonic(x)` adds nothing to f. `hermes` has the dofs that Hermes's
    hp-adaptivity needs for some relative errors, from the data published with its examples.
    """

    mesh: Callable
    rtol: float
    hermes: dict
    regular: Callable | None = None
    harmonic: Callable | None = None
    diffusion: Callable = lambda x: 1 + 0 * x[0]
    wind: tuple | None = None
    reaction: Callable | None = None

    def exact(self, x):
        regular = self.regular(x, NUMPY) if self.regular else 0
        return regular + (self.harmonic(x) if self.harmonic else 0)

    def define(self, V, tags):
        domain, tdim = V.mesh, V.mesh.topology.dim
        u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
        k, g = fem.Function(fem.functionspace(domain, ("DG", 0))), fem.Function(V)
        k.interpolate(self.diffusion)
        g.interpolate(self.exact)

        def lower_order(w):
            convection = ufl.dot(ufl.as_vector(self.wind), ufl.grad(w)) if self.wind else 0
            return convection + (self.reaction(x, ufl) * w if self.reaction else 0)

        # UFL's own guess of the degree of these data is several times too high.
        dx = ufl.dx(degree=2 * V.ufl_element().degree + 2)
        a, L = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, ufl.ZeroBaseForm((v,))
        if self.wind or self.reaction:
            a += ufl.inner(lower_order(u), v) * dx
        if self.regular:
            w = self.regular(x, ufl)
            L = ufl.inner(lower_order(w) - k * ufl.div(ufl.grad(w)), v) * dx
        facets = mesh.exterior_facet_indices(domain.topology)
        return a, L, [fem.dirichletbc(g, fem.locate_dofs_topological(V, tdim - 1, facets))]

    def errors(self, u):
        """The relative error in the H1 seminorm, and the error in the norm of the estimate."""
        sums = np.zeros(3)
        for x, weights, values, gradients in _samples(u):
            steps = 1e-150j * np.eye(3)[: len(gradients), :, None, None]
            exact = np.array([self.exact(x + step).imag for step in steps]) * 1e150
            squares = (np.abs(exact - gradients) ** 2).sum(axis=0)
            energy = self.diffusion(x) * squares
            if self.reaction:
                energy += np.abs(self.reaction(x, NUMPY) * (self.exact(x) - values) ** 2)
            sums += [(each * weights).sum() for each in (squares, (exact**2).sum(axis=0), energy)]
        error, norm, energy = np.sqrt(u.function_space.mesh.comm.allreduce(sums, MPI.SUM))
        return error / norm, energy


def _rule_toward(vertex, tdim):
    """Barycentric points and weights for integrands that are singular at a vertex."""
    power, count = (10, 120) if tdim == 2 else (2, 24)
    s, along = basix.make_quadrature(basix.CellType.interval, 2 * count - 1)
    facet = basix.CellType.interval if tdim == 2 else basix.CellType.triangle
    y, across = basix.make_quadrature(facet, 40 if tdim == 2 else 20)
    t = s[:, :, None] ** power
    others = (t * np.column_stack([1 - y.sum(axis=1), y])).reshape(-1, tdim)
    weights = np.outer(along * power * s[:, 0] ** (power * tdim - 1), across).ravel()
    return np.insert(others, vertex, 1 - others.sum(axis=1), axis=1), weights


def _samples(u):
    """Points (3, cells, n), weights, values and gradients of `u`, on groups of affine cells."""
    V, domain = u.function_space, u.function_space.mesh
    tdim, cells = domain.topology.dim, domain.topology.index_map(domain.topology.dim)
    corners = domain.geometry.x[geometry_dofmap(domain)[: cells.size_local]]
    at_origin = (corners == 0).all(axis=2)
    degree = 18 if tdim == 3 else 30 if cells.size_global > 200 else 120
    y, weights = basix.make_quadrature(domain.basix_cell(), degree)
    groups = [(~at_origin.any(axis=1), np.column_stack([1 - y.sum(axis=1), y]), weights)]
    groups += [(at_origin[:, i], *_rule_toward(i, tdim)) for i in range(tdim + 1)]
    for chosen, barycentric, weights in groups:
        if not chosen.any():
            continue
        table = V.element.basix_element.tabulate(1, barycentric[:, 1:].copy())[..., 0]
        for part in np.array_split(np.flatnonzero(chosen), 1 + chosen.sum() // 2000):
            axes = (corners[part, 1:] - corners[part, :1])[:, :, :tdim]
            local = u.x.array[V.dofmap.list[part]] @ table.transpose(0, 2, 1)
            gradients = np.einsum("cij,jcq->icq", np.linalg.inv(axes), local[1:])
            x = np.einsum("qv,cvi->icq", barycentric, corners[part])
            yield x, np.abs(np.linalg.det(axes))[:, None] * weights, local[0], gradients


PROBLEMS = {
    "analytic": Problem(
        unit_square,
        1e-6,
        {1e-5: 1957},
        lambda x, m: (16 * x[0] * (1 - x[0]) * x[1] * (1 - x[1])) ** 10,
    ),
    "corner": Problem(
        l_shape, 1e-6, {1e-2: 157, 1e-3: 625, 1e-4: 1410, 1e-5: 2689, 1e-6: 4676}, harmonic=corner
    ),
    "peak": Problem(unit_square, 1e-6, {1e-5: 1913}, lambda x, m: _peak(x, m, (0.5, 0.5))),
    "layer": Problem(
        centred_square, 1e-6, {1e-5: 777}, _layer, diffusion=lambda x: 0.1 + 0 * x[0], wind=(2, 1)
    ),
    "oscillatory": Problem(
        unit_square,
        1e-4,
        {1e-3: 1152},
        lambda x, m: m.sin(_inverse_distance(x, m)),
        reaction=lambda x, m: -(_inverse_distance(x, m) ** 4),
    ),
    "well": Problem(
        unit_square,
        1e-4,
        {1e-2: 2697},
        lambda x, m: m.atan(50 * (_distance(x, m, (0.5, 0.5)) - 0.25)),
    ),
    "kellogg": Problem(
        centred_square,
        1e-2,
        {1e-2: 3121},
        harmonic=kellogg,
        diffusion=lambda x: np.where(x[0] * x[1] > 0, KELLOGG_RATIO, 1.0),
    ),
    "multiple": Problem(l_shape, 1e-2, {1e-2: 9968}, _difficulties, corner),
    "fichera": Problem(
        fichera_corner, 1e-3, {}, lambda x, m: (x[0] ** 2 + x[1] ** 2 + x[2] ** 2) ** 0.25
    ),
}

# The integral of u, where -lap u = 1 on the L and u = 0 on its boundary.
L_TORSION = 0.2140758026867


def torsion(V, tags):
    """-lap u = 1 with u = 0 on the boundary."""
    u, v, dim = ufl.TrialFunction(V), ufl.TestFunction(V), V.mesh.topology.dim - 1
    walls = fem.locate_dofs_topological(V, dim, mesh.exterior_facet_indices(V.mesh.topology))
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    return a, ufl.conj(v) * ufl.dx, [fem.dirichletbc(fem.Function(V), walls)]


def convection(V, tags):
    """-0.01 lap u + (1, 0.5) . grad u = 1 with u = 0 on the boundary, which has two layers."""
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = 0.01 * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(u.dx(0) + 0.5 * u.dx(1), v)
    walls = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(V.mesh.topology))
    return a * ufl.dx, ufl.conj(v) * ufl.dx, [fem.dirichletbc(fem.Function(V), walls)]


# `patch_mean` of that solution. Loops with and without the goal agree on it to 1e-11.
PATCH_MEAN = 0.36611332931


def patch_mean(u, tags):
    """The mean over the square from 0.25 to 0.5, which is upstream of those layers."""
    weight = fem.Function(fem.functionspace(u.function_space.mesh, ("DG", 0)))
    weight.interpolate(lambda x: 16.0 * (np.abs(x[:2] - 0.375) < 0.125).all(axis=0))
    return weight * u * ufl.dx


def checkerboard(V, tags):
    """The conductivity tags["k"] on a unit cube or square, with u = x on its ends in x."""
    u, v, dim = ufl.TrialFunction(V), ufl.TestFunction(V), V.mesh.topology.dim - 1
    ends = mesh.locate_entities_boundary(V.mesh, dim, lambda x: np.abs(x[0]) == 0.5)
    g = fem.Function(V)
    g.interpolate(lambda x: x[0])
    a = tags["k"] * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    return (
        a,
        ufl.ZeroBaseForm((v,)),
        [fem.dirichletbc(g, fem.locate_dofs_topological(V, dim, ends))],
    )


def checkered(domain, contrast):
    """Centre a unit mesh on the origin, and give k. The energy is sqrt(contrast), by Keller."""
    domain.geometry.x[:, :2] -= 0.5
    k = fem.Function(fem.functionspace(domain, ("DG", 0)))
    k.interpolate(lambda x: np.where(x[0] * x[1] > 0, contrast, 1))
    return {"k": k}
