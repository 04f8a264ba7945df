"""Dofs and true errors of `adapt` on curved domains and on thin layers.

    python benchmarks/curved_and_thin.py [--problems disc plate ...]

Errors are relative, in the energy norm; for convection, in the H1 seminorm.
"""

import argparse
import time
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from scipy import special

import dolfinx_hp2l as hp2l
from adaptive_problems import NUMPY, Problem, centred_square, from_arrays, unit_square
from dolfinx_hp2l.compat.meshes import geometry_dofmap


class Case(NamedTuple):
    """`error(u)` is the true one; `curved` puts the boundary on the unit circle or sphere."""

    mesh: Callable
    define: Callable
    error: Callable
    tolerances: tuple[float, ...]
    curved: bool = False


def onto_unit_sphere(x):
    return x / np.linalg.norm(x, axis=0)


def boundary_facets(domain):
    domain.topology.create_connectivity(domain.topology.dim - 1, domain.topology.dim)
    return mesh.exterior_facet_indices(domain.topology)


def polygon(comm, sides=5):
    """Triangles around the centre of the unit disc."""
    angles = 2 * np.pi * np.arange(sides) / sides + 0.3
    points = np.vstack([[0, 0], np.column_stack([np.cos(angles), np.sin(angles)])])
    return from_arrays(
        comm, "triangle", [(0, i + 1, (i + 1) % sides + 1) for i in range(sides)], points
    )


def octahedron(comm):
    cells = [(0, i, j, k) for i in (1, 4) for j in (2, 5) for k in (3, 6)]
    return from_arrays(comm, "tetrahedron", cells, np.vstack([[0, 0, 0], np.eye(3), -np.eye(3)]))


def reaction_diffusion(diffusion, reaction):
    """-diffusion lap u + reaction u = 1, with u = 0 on the boundary. All share their forms."""

    def define(V, tags):
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        k, c, f = (
            fem.Constant(V.mesh, default_scalar_type(each)) for each in (diffusion, reaction, 1)
        )
        a = (k * ufl.inner(ufl.grad(u), ufl.grad(v)) + c * ufl.inner(u, v)) * ufl.dx
        walls = fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, boundary_facets(V.mesh))
        return a, ufl.inner(f, v) * ufl.dx, [fem.dirichletbc(default_scalar_type(0), walls, V)]

    return define


def samples(u, points, weights):
    """For some cells at a time, the places (3, cells, n), weights, values and gradients of `u`."""
    V, domain = u.function_space, u.function_space.mesh
    tdim, geometry = domain.topology.dim, domain.ufl_domain().ufl_coordinate_element().basix_element
    shapes, table = (
        each.tabulate(1, points)[..., 0] for each in (geometry, V.element.basix_element)
    )
    cells = np.arange(domain.topology.index_map(tdim).size_local)
    for part in np.array_split(cells, 1 + len(cells) * len(points) // 200_000):
        nodes, dofs = (
            domain.geometry.x[geometry_dofmap(domain)[part]],
            u.x.array[V.dofmap.list[part]].real,
        )
        jacobians = (shapes[1:] @ (nodes - nodes[:, :1])[:, None, :, :tdim]).swapaxes(1, 2)
        slopes = ((dofs - dofs[:, :1]) @ table[1:].swapaxes(1, 2)).transpose(1, 2, 0)
        gradients = np.linalg.solve(jacobians, slopes[..., None])[..., 0].transpose(2, 0, 1)
        # Next to a wall at x = 0, only a sum of positive terms keeps its digits.
        x = (np.abs(shapes[0]) if geometry.degree == 1 else shapes[0]) @ nodes
        yield (
            x.transpose(2, 0, 1),
            np.abs(np.linalg.det(jacobians)) * weights,
            dofs @ table[0].T,
            gradients,
        )


def gauss(u):
    domain = u.function_space.mesh
    curving = domain.ufl_domain().ufl_coordinate_element().degree - 1
    return basix.make_quadrature(
        domain.basix_cell(), 2 * (u.function_space.ufl_element().degree + curving)
    )


def toward_edges(u):
    """A tanh-sinh rule on the triangle, for layers and singularities at its edges."""
    t = np.linspace(-3.1, 3.1, 41)
    a = special.expit(np.pi * np.sinh(t))
    w = a * a[::-1] * np.pi * np.cosh(t) * (t[1] - t[0])
    points = np.column_stack([np.outer(a, a[::-1]).ravel(), np.outer(a, a).ravel()])
    return points, np.outer(w * a, w).ravel()


def by_gradient(exact, rule):
    """The error in the H1 seminorm, for an exact solution that takes complex points."""

    def error(u):
        sums = np.zeros(2)
        for x, weights, _, gradients in samples(u, *rule(u)):
            steps = 1e-150j * np.eye(3)[: len(gradients), :, None, None]
            true = np.array([exact(x + step).imag for step in steps]) * 1e150
            sums += [(each**2 * weights).sum() for each in (true - gradients, true)]
        return np.sqrt(np.divide(*u.function_space.mesh.comm.allreduce(sums)))

    return error


def by_energy(energy, volume=None):
    """The error for the load 1, whose exact energy is the integral of the solution.

    With the domain's `volume`, for a solution near 1, that of the mesh cancels.
    """

    def error(u):
        shift = volume is not None
        parts = [
            ((values - shift) * weights).sum() for _, weights, values, _ in samples(u, *gauss(u))
        ]
        return np.sqrt(
            abs(1 - (u.function_space.mesh.comm.allreduce(sum(parts)) + (volume or 0)) / energy)
        )

    return error


def square_energy(width):
    """That of -width^2 lap u + u = 1 on the unit square, but for terms like exp(-1 / width)."""
    return 1 - 4 * width + 16 * width**2 / np.pi


def plate_energy(thickness):
    """That of -lap u = 1, by a sine series through the thickness."""
    waves = np.pi * np.arange(1, 4000, 2)
    return (8 * thickness**3 / waves**4 * square_energy(thickness / waves)).sum()


def paraboloid(x):
    return 1 - (x**2).sum(axis=0)


def disc_layer(width):
    energy = np.pi * (1 - 2 * width * special.i1e(1 / width) / special.i0e(1 / width))
    return Case(
        polygon, reaction_diffusion(width**2, 1), by_energy(energy, np.pi), (1e-3, 1e-4), True
    )


def _outflow_layers(x, m):
    ends = (1 - m.exp(-(1 - x[0]) / 1e-3)) * (1 - m.exp(-(1 - x[1]) / 1e-3))
    return ends * m.cos(np.pi * (x[0] + x[1]))


CONVECTION = Problem(
    centred_square, 0, {}, _outflow_layers, diffusion=lambda x: 1e-3 + 0 * x[0], wind=(2, 1)
)
LINE = Problem(
    unit_square,
    0,
    {},
    lambda x, m: (np.where(x[0].real < 0, 0, x[0]) if m is NUMPY else x[0]) ** 0.6,
)
CASES = {
    "disc": Case(
        polygon,
        reaction_diffusion(1 / 4, 0),
        by_gradient(paraboloid, gauss),
        (1e-4, 1e-6, 1e-8),
        True,
    ),
    "ball": Case(
        octahedron, reaction_diffusion(1 / 6, 0), by_gradient(paraboloid, gauss), (1e-2, 1e-3), True
    ),
    "disc-layer": disc_layer(1e-5),
    "reaction": Case(
        unit_square, reaction_diffusion(1e-8, 1), by_energy(square_energy(1e-4)), (1e-2, 1e-3, 1e-4)
    ),
    "convection": Case(
        centred_square, CONVECTION.define, by_gradient(CONVECTION.exact, toward_edges), (1e-2, 2e-3)
    ),
    "line": Case(unit_square, LINE.define, by_gradient(LINE.exact, toward_edges), (1e-2, 2e-3)),
    "plate": Case(
        lambda comm: mesh.create_box(comm, [[0, 0, 0], [1, 1, 0.01]], [2, 2, 1]),
        reaction_diffusion(1, 0),
        by_energy(plate_energy(0.01)),
        (2e-2, 5e-3),
    ),
}


def solved(case, rtol, comm=MPI.COMM_WORLD, max_dofs=50_000):
    domain, geometry = case.mesh(comm), None
    if case.curved:
        tags = mesh.meshtags(domain, domain.topology.dim - 1, boundary_facets(domain), 1)
        geometry = hp2l.Geometry(tags, {1: onto_unit_sphere})
    return hp2l.adapt(domain, case.define, rtol, max_dofs, geometry=geometry, verbose=False)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--problems", nargs="+", choices=CASES, default=list(CASES))
    names = parser.parse_args().problems

    def say(*cells):
        if MPI.COMM_WORLD.rank == 0:
            print("| " + " | ".join(cells) + " |", flush=True)

    say("problem", "`rtol`", "dofs", "estimate", "true error", "CPU seconds")
    say(*["---"] * 6)
    for name in names:
        for rtol in CASES[name].tolerances:
            start = time.process_time()
            result = solved(CASES[name], rtol)
            seconds, errors = (
                time.process_time() - start,
                (result.estimate.relative, CASES[name].error(result.u)),
            )
            say(
                name,
                f"{rtol:.0e}",
                f"{result.space.num_dofs:,}",
                *(f"{e:.1e}" for e in errors),
                f"{seconds:.1f}",
            )
