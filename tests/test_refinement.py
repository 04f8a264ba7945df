"""Marking, refining and transferring, each on its own."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_hp2l as hp2l
from dolfinx_hp2l.compat.meshes import geometry_dofmap
from dolfinx_hp2l.meshes.cell_shapes import edge_lengths
from dolfinx_hp2l.meshes.cutting import with_longest_edges
from hp_cases import (
    COMM,
    PHASE,
    box,
    cell_quadrature,
    from_arrays,
    l_shape,
    nodal_error,
    quarter_annulus,
    scattered_degrees,
)


def corners(domain, dim=None, entities=None):
    """The vertices of the given entities, by default of the owned cells."""
    tdim = domain.topology.dim
    if dim is None:
        return domain.geometry.x[
            geometry_dofmap(domain)[: domain.topology.index_map(tdim).size_local]
        ]
    domain.topology.create_connectivity(dim, tdim)
    domain.topology.create_entity_permutations()
    return domain.geometry.x[mesh.entities_to_geometry(domain, dim, entities)]


def measures(domain, tags):
    """The length, area or volume, or the number of vertices, with each value from 0 to 3."""
    owned = tags.indices < domain.topology.index_map(tags.dim).size_local
    x = corners(domain, tags.dim, tags.indices[owned])
    axes = x[:, 1:] - x[:, :1]
    sizes = np.sqrt(np.linalg.det(axes @ axes.transpose(0, 2, 1)))
    return COMM.allreduce(np.bincount(tags.values[owned].astype(int), sizes, 4).astype(float))


def scattered_tags(domain, dim):
    domain.topology.create_entities(dim)
    entities = np.arange(domain.topology.index_map(dim).size_local, dtype=np.int32)
    values = scattered_degrees(0, 3)(corners(domain, dim, entities).mean(axis=1).T)
    dtype = np.float64 if dim == 0 else np.int32
    return mesh.meshtags(domain, dim, entities[values > 0], values[values > 0].astype(dtype))


def random_member(space):
    size = space.index_map.size_local * space.block_size
    return space.to_function(np.random.default_rng(COMM.rank).standard_normal(size))


def moments(u):
    x, weights, values, gradients = cell_quadrature(u, 12)
    integrands = (values * (1 + x[0] - x[1] ** 2), values**2, (gradients**2).sum(axis=0))
    return COMM.allreduce(np.array([(each * weights).sum() for each in integrands]))


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize("fraction", [0.1, 0.6, 1.0])
def test_marking_agrees_with_sorting_on_one_rank(fraction):
    space = hp2l.HpSpace(box("triangle", 5), 1)
    first, last = space.mesh.topology.index_map(2).local_range
    errors = np.random.default_rng(1).permutation(np.append(1.1 ** np.arange(49), 0))
    estimate = hp2l.Estimate(space, errors[first:last], norm=1.0)
    descending = np.sort(errors)[::-1]
    sums = np.cumsum(descending**2)
    least = descending[np.searchsorted(sums, fraction * sums[-1])]
    assert np.array_equal(hp2l.mark(estimate, fraction, "doerfler"), errors[first:last] >= least)
    expected = errors[first:last] >= fraction * errors.max()
    assert np.array_equal(hp2l.mark(estimate, fraction, "maximum"), expected)


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize("ghost_mode", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
@pytest.mark.parametrize(("cell", "n"), [("interval", 8), ("triangle", 4), ("tetrahedron", 2)])
def test_tags_degrees_and_functions_pass_to_the_children(cell, n, ghost_mode):
    domain = box(cell, n, ghost_mode=ghost_mode)
    tdim = domain.topology.dim
    tags = {str(dim): scattered_tags(domain, dim) for dim in range(tdim + 1)}
    expected = {name: measures(domain, each) for name, each in tags.items()}
    space = hp2l.HpSpace(domain, lambda x: 1 + scattered_degrees(0, 3)(x))
    u = random_member(space)
    before = moments(u)
    for _ in range(3):
        x = corners(space.mesh)
        plan = hp2l.Plan(
            space.degrees, x.mean(axis=1)[:, 0] < 0.4, (x[:, :, :tdim] == 0.5).all(axis=2)
        )
        refined = hp2l.refine(space, plan, tags)
        assert refined.space.num_dofs > space.num_dofs
        space, tags, u = refined.space, refined.tags, refined.transfer(u)
    for name, each in tags.items():
        assert measures(space.mesh, each) == pytest.approx(expected[name], rel=1e-13)
    assert moments(u) == pytest.approx(before, rel=1e-11)
    # The spaces are nested, and the tags of cells, ghosts too, are still one less than the degrees.
    assert np.allclose(space.interpolate(u).x.array, u.x.array, atol=1e-11)
    degrees = np.ones(len(space.degree_function().x.array))
    degrees[tags[str(tdim)].indices] += tags[str(tdim)].values
    assert np.array_equal(degrees, space.degree_function().x.array)
    ghosts = COMM.allreduce(space.mesh.topology.index_map(tdim).num_ghosts)
    assert (ghosts > 0) == (COMM.size > 1 and ghost_mode != mesh.GhostMode.none)


def scattered_cuts(domain):
    """Cuts anywhere on any edges, which do not depend on the partition."""
    x, edges = corners(domain), len(basix.topology(domain.basix_cell())[1])
    choices = [scattered_degrees(0, 4)(x.mean(axis=1).T + edge) for edge in range(edges)]
    return np.array([0, 0, 0.1, 0.5, 0.85])[np.column_stack(choices)]


def values_at(u, points):
    """A Function at points inside cells, which are found by search."""
    domain, tdim = u.function_space.mesh, u.function_space.mesh.topology.dim
    x = corners(domain)[:, :, :tdim]
    local = (points[:, :tdim] - x[:, :1]) @ np.linalg.inv(x[:, 1:] - x[:, :1])
    cells, found = np.nonzero((local > 0).all(axis=2) & (local.sum(axis=2) < 1))
    values = np.zeros((len(points), u.function_space.value_size), dtype=u.dtype)
    if len(found):
        values[found] = u.eval(points[found], cells.astype(np.int32)).reshape(len(found), -1)
    return COMM.allreduce(values)


@pytest.mark.complex
@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize(("cell", "n"), [("triangle", 3), ("tetrahedron", 1)])
def test_functions_among_the_tags_pass_exactly_through_any_cuts(cell, n):
    domain, element = box(cell, n + (COMM.size > 1)), basix.ufl.element
    tdim, rng = domain.topology.dim, np.random.default_rng(COMM.rank)
    elements = [
        element("DG", cell, 0),
        element("P", cell, 3, shape=(tdim,)),
        element("DG", cell, 1, shape=(2, 2), symmetry=True),
        element("N1curl", cell, 2),
        basix.ufl.mixed_element([element("BDM", cell, 2), element("P", cell, 1, shape=(2,))]),
    ]
    tags = {str(each): fem.Function(fem.functionspace(domain, each), name="k") for each in elements}
    for u in tags.values():
        u.x.array[:] = PHASE * rng.standard_normal(len(u.x.array))
        u.x.scatter_forward()

    def sampled(tags):
        points = np.random.default_rng(5).random((60, 3)) * (np.arange(3) < tdim)
        *plain, mixed = tags.values()
        parts = [*plain, *(each.collapse() for each in mixed.split())]
        return np.hstack([values_at(each, points) for each in parts])

    before, space = sampled(tags), hp2l.HpSpace(domain, 1)
    for _ in range(2):
        plan = hp2l.Plan(1, True, cuts=scattered_cuts(space.mesh))
        refined = hp2l.refine(space, plan, tags)
        space, tags = refined.space, refined.tags
    assert all(u.function_space.mesh is space.mesh and u.name == "k" for u in tags.values())
    assert np.abs(before).max(axis=1).min() > 0
    assert sampled(tags) == pytest.approx(before, abs=1e-9)
    # A face that two cells divided differently would count as boundary.
    space.mesh.topology.create_connectivity(tdim - 1, tdim)
    facets = mesh.exterior_facet_indices(space.mesh.topology)
    boundary = mesh.meshtags(space.mesh, tdim - 1, facets, 1)
    assert measures(space.mesh, boundary)[1] == pytest.approx({2: 4, 3: 12}[tdim])


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize(("cell", "steps"), [("triangle", 12), ("tetrahedron", 5)])
def test_bisection_keeps_the_angles_and_does_not_depend_on_the_partition(cell, steps):
    def refined(comm):
        space = hp2l.HpSpace(box(cell, 2, comm), 1)
        for _ in range(steps):
            near = np.linalg.norm(corners(space.mesh) - [0.5, 0, 0], axis=2).min(axis=1) < 0.05
            space = hp2l.refine(space, hp2l.Plan(1, near)).space
        return np.concatenate(comm.allgather(corners(space.mesh)))

    x = refined(COMM)
    axes = (x[:, 1:] - x[:, :1])[:, :, : x.shape[1] - 1]
    assert np.linalg.cond(axes).max() < 8
    assert np.abs(np.linalg.det(axes)).min() <= 1.01 * 0.5 ** (steps + axes.shape[1])
    assert np.array_equal(*(np.unique(each, axis=0) for each in (x, refined(MPI.COMM_SELF))))


@pytest.mark.ranks(1, 3)
def test_transfer_is_exact_on_tiny_cells():
    def at_corner(domain):
        return (corners(domain) == 0).all(axis=2)

    space = hp2l.HpSpace(l_shape(), 3)
    for _ in range(22):
        space = hp2l.refine(space, hp2l.Plan(3, singular=at_corner(space.mesh))).space
    assert np.abs(corners(space.mesh)[at_corner(space.mesh).any(axis=1)]).max(initial=0) < 1e-10
    u = random_member(space)
    refined = hp2l.refine(space, hp2l.Plan(3, True, at_corner(space.mesh)))
    # In 2D each cell adds as much to the energy as any other, however small it is.
    assert moments(refined.transfer(u)) == pytest.approx(moments(u), rel=1e-11)


@pytest.mark.ranks(1, 2)
def test_curved_cells_keep_their_geometry():
    def area_and_perimeter(domain):
        forms = [fem.form(1 * each(domain, degree=12)) for each in (ufl.dx, ufl.ds)]
        return [COMM.allreduce(fem.assemble_scalar(form)) for form in forms]

    def linear(x):
        return x[0] - 2 * x[1]

    space = hp2l.HpSpace(quarter_annulus(2), 2)
    expected, u = area_and_perimeter(space.mesh), space.interpolate(linear)
    for _ in range(3):
        refined = hp2l.refine(
            space,
            hp2l.Plan(2, corners(space.mesh)[:, 0, 0] > 0.5, corners(space.mesh)[:, :3, 0] == 2),
        )
        space, u = refined.space, refined.transfer(u)
    assert space.mesh.topology.index_map(2).size_global > 30
    assert area_and_perimeter(space.mesh) == pytest.approx(expected, rel=1e-10)
    assert nodal_error(u, linear) < 1e-13


@pytest.mark.ranks(3)
@pytest.mark.parametrize("cell", ["quadrilateral", "hexahedron"])
def test_change_of_degrees_alone_moves_cells_to_balance_the_work(cell):
    def f(x):
        return [x[0] * x[1], x[2] - x[0]]

    space = hp2l.HpSpace(box(cell, 6), 1, shape=(2,))
    refined = hp2l.refine(space, hp2l.Plan(4 if COMM.rank == 0 else 1, False))
    high = COMM.allgather(np.count_nonzero(refined.space.degrees == 4))
    assert max(high) <= 1.3 * np.mean(high)
    assert nodal_error(refined.transfer(space.interpolate(f)), f) < 1e-13


@pytest.mark.ranks(1, 2)
def test_what_cannot_be_refined_or_transferred_is_refused_on_all_ranks():
    space = hp2l.HpSpace(box("quadrilateral", 4), 1)
    with pytest.raises(NotImplementedError, match="hanging nodes"):
        hp2l.refine(space, hp2l.Plan(1, COMM.rank == 0))
    space = hp2l.HpSpace(box("triangle", 4), 1)
    with pytest.raises(ValueError, match="booleans"):
        hp2l.refine(space, hp2l.Plan(1, [0, 1] if COMM.rank == 0 else False))
    refined = hp2l.refine(space, hp2l.Plan(1, True))
    with pytest.raises(ValueError, match="mesh that was refined"):
        refined.transfer(refined.space.interpolate(1.0))
    with pytest.raises(NotImplementedError, match="Lagrange and DG"):
        refined.transfer(fem.Function(fem.functionspace(space.mesh, ("CR", 1))))
    with pytest.raises(NotImplementedError, match=r"tags\['k'\]"):
        hp2l.refine(
            space, hp2l.Plan(1), {"k": fem.Function(fem.functionspace(space.mesh, ("CR", 1)))}
        )
    with pytest.raises(ValueError, match="cuts must have"):
        hp2l.refine(space, hp2l.Plan(1, True, cuts=1.0 if COMM.rank == 0 else 0.5))
    space.mesh.geometry.x[:] += 1e13
    with pytest.raises(ValueError, match="too small"):
        hp2l.refine(space, hp2l.Plan(1, True))


@pytest.mark.parametrize(("edge", "pieces"), [(0, 2), (1, 2), (2, 3)])
def test_either_of_two_longest_edges_closes_a_refinement(edge, pieces):
    # Edges 0 and 1 are the long sides of an isosceles triangle, and edge 2 is its base.
    domain = from_arrays("triangle", [[0, 1, 2]], [[0, 0], [1, 0], [0.5, 3]])
    lengths = edge_lengths(domain)[0]
    chosen = np.arange(3) == np.argsort(-lengths, kind="stable")[edge]
    closed = with_longest_edges(domain, chosen[None])
    assert closed.sum() + 1 == pieces and closed[0, chosen] and lengths[closed[0]].max() > 3
