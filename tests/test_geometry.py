"""Meshes fitted to true surfaces, against exact areas and volumes."""

import numpy as np
import pytest
from dolfinx import mesh

import dolfinx_hp2l as hp2l
from dolfinx_hp2l.compat.meshes import coordinate_element, geometry_dofmap
from geometry_cases import (
    gmsh_mesh,
    octahedron,
    on,
    one_group_each,
    onto_sphere,
    polygon,
    tagged,
    volume,
    volumes,
)
from hp_cases import COMM, from_arrays

SPHERE = onto_sphere()


def fitted(domain, geometry, degree=2, splits=0, tags=None):
    space = hp2l.HpSpace(domain, 1)
    for step in range(splits + 1):
        refined = hp2l.refine(space, hp2l.Plan(degree, step > 0), tags, geometry=geometry)
        space, tags, geometry = refined.space, refined.tags, refined.geometry
    return refined


def round_geometry(domain, projection=SPHERE):
    return hp2l.Geometry(tagged(domain, {1: on(SPHERE)}), {1: projection})


def nodes_of(domain, tags, value):
    dim = domain.topology.dim
    domain.topology.create_connectivity(dim - 1, dim)
    domain.topology.create_entity_permutations()
    return np.unique(mesh.entities_to_geometry(domain, dim - 1, tags.find(value)))


@pytest.mark.ranks(1, 3)
def test_the_degree_of_the_geometry_follows_that_of_the_solution():
    domain, errors = polygon(5), []
    refined = fitted(domain, round_geometry(domain))
    for degree in (3, 7, 11):
        refined = hp2l.refine(refined.space, hp2l.Plan(degree), geometry=refined.geometry)
        assert coordinate_element(refined.space.mesh).degree >= degree
        errors.append(abs(volume(refined.space.mesh) - np.pi))
    assert np.less(errors, [1e-4, 1e-10, 1e-13]).all()
    assert coordinate_element(domain).degree == 1 and volume(domain) < 2.4


def pipe(cell, n):
    """A quarter of a pipe of two materials, whose ends are cut off at a slant."""
    kind = mesh.CellType[cell]
    if mesh.cell_dim(kind) == 2:
        domain = mesh.create_unit_square(COMM, 2 * (n // 4), n, kind)
    else:
        domain = mesh.create_unit_cube(COMM, 2 * (n // 4), n, n // 4, kind)
    x = domain.geometry.x
    r, angle = 1 + x[:, 0], np.pi / 2 * x[:, 1]
    x[:, 0], x[:, 1] = r * np.cos(angle), r * np.sin(angle)
    x[:, 2] += 0.4 * x[:, 0] * (domain.topology.dim == 3)
    projections = {i: onto_sphere(1 + i / 2, axes=(1, 1, 0)) for i in range(3)}
    facets = tagged(domain, {i: on(each) for i, each in projections.items()})
    return domain, hp2l.Geometry(facets, projections)


@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_blended_cells_interpolate_with_the_order_of_straight_ones(cell):
    """The map's derivatives of order k must fall like h^k (Ciarlet and Raviart)."""

    def fourth_derivative(n):
        curved = fitted(*pipe(cell, n)).space.mesh
        tdim, element = curved.topology.dim, curved.ufl_domain().ufl_coordinate_element()
        fourth = element.basix_element.tabulate(4, np.zeros((1, tdim)))[-{2: 5, 3: 15}[tdim] :]
        return np.abs(fourth[:, 0, :, 0] @ curved.geometry.x[geometry_dofmap(curved)]).max()

    assert fourth_derivative(4) / fourth_derivative(8) > 14


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_a_curved_interface_and_boundary_meet_flat_sides_that_keep_their_shape(cell):
    domain, geometry = pipe(cell, 4)
    x, in_3d = domain.geometry.x, domain.topology.dim == 3
    cells = np.arange(len(geometry_dofmap(domain)), dtype=np.int32)
    inner = np.hypot(*x[geometry_dofmap(domain), :2].T).min(axis=0) < 1.1
    tags = {"cells": mesh.meshtags(domain, domain.topology.dim, cells, inner.astype(np.int32))}
    splits = cell in ("triangle", "tetrahedron")
    refined = fitted(domain, geometry, 2, splits, tags)
    sizes, x = volumes(refined.space.mesh), refined.space.mesh.geometry.x
    by_material = COMM.allreduce(np.bincount(refined.tags["cells"].values[: len(sizes)], sizes, 2))
    assert by_material == pytest.approx(np.pi / 4 * np.array([1.75, 1.25]), rel=1e-5)
    heights = x[:, 2] - 0.4 * x[:, 0] * in_3d
    assert (heights > -1e-13).all() and (heights < 1 + 1e-13).all() and (x[:, :2] > -1e-13).all()


@pytest.mark.ranks(1, 3)
def test_nodes_where_two_surfaces_meet_lie_on_both():
    """A lens between two spheres."""
    domain, height = octahedron(), np.sqrt(2) - 1
    domain.geometry.x[:, 2] *= height
    projections = {i: onto_sphere(np.sqrt(2), (0, 0, z)) for i, z in enumerate([-1, 1])}
    tags = {"f": tagged(domain, {i: on(each) for i, each in projections.items()})}
    refined = fitted(domain, hp2l.Geometry(tags["f"], projections), 2, 2, tags)
    curved = refined.space.mesh
    for tag, projection in projections.items():
        x = curved.geometry.x[nodes_of(curved, refined.tags["f"], tag)].T
        assert projection(x) == pytest.approx(x, abs=1e-13)
    assert volume(curved) == pytest.approx(np.pi * height * (3 + height**2) / 3, rel=1e-4)


@pytest.mark.ranks(1, 2)
def test_cells_that_curving_would_flatten_are_cut():
    """Each half of a square in a circle would have a straight angle."""
    domain = from_arrays("triangle", [(0, 1, 2), (0, 2, 3)], [(1, 0), (0, 1), (-1, 0), (0, -1)])
    domain.topology.create_connectivity(1, 2)
    tags = mesh.meshtags(domain, 1, mesh.exterior_facet_indices(domain.topology), 1)
    curved = fitted(domain, hp2l.Geometry(tags, {1: SPHERE}), 8).space.mesh
    assert curved.topology.index_map(2).size_global == 4
    assert volume(curved) == pytest.approx(np.pi, rel=1e-8)


def plate_with_an_inclusion(model):
    occ = model.occ
    plate = occ.fuse([(2, occ.addRectangle(0, -1, 0, 2, 2))], [(2, occ.addDisk(0, 0, 0, 1, 1))])[0]
    occ.fragment(
        occ.cut(plate, [(2, occ.addDisk(2, 0, 0, 0.7, 0.4))])[0],
        [(2, occ.addDisk(0, 0, 0, 0.5, 0.5))],
    )
    one_group_each(model, 2)


def drilled_ball(model):
    occ = model.occ
    occ.cut([(3, occ.addSphere(0, 0, 0, 1))], [(3, occ.addCylinder(-2, 0, 0, 4, 0, 0, 0.5))])
    one_group_each(model, 3)


def rounded_rod(model):
    occ = model.occ
    rod = [(3, occ.addCylinder(0, 0, 0, 0, 0, 1, 1))]
    occ.fuse(rod, [(3, occ.addSphere(0, 0, 1, 1, angle1=0))])
    one_group_each(model, 3)


def block_with_a_void(model):
    """Some tetrahedra at the void invert unless their inner edges bend."""
    occ = model.occ
    occ.cut([(3, occ.addBox(-1, -1, -1, 2, 2, 2))], [(3, occ.addSphere(0, 0, 0, 0.5))])
    one_group_each(model, 3)


def sector_by_the_built_in_kernel(model):
    geo = model.geo
    centre, a, b = (geo.addPoint(*x, 0) for x in [(0, 0), (1, 0), (0, 1)])
    curves = [geo.addLine(centre, a), geo.addCircleArc(a, centre, b), geo.addLine(b, centre)]
    geo.addPlaneSurface([geo.addCurveLoop(curves)])
    geo.synchronize()
    one_group_each(model, 2)


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize(
    ("build", "dim", "order", "exact", "tolerance"),
    [
        (plate_with_an_inclusion, 2, 2, 4 + np.pi / 2 - 0.14 * np.pi, 1e-8),
        (sector_by_the_built_in_kernel, 2, 1, np.pi / 4, 1e-12),
        (drilled_ball, 3, 1, 4 / 3 * np.pi * 0.75**1.5, 1e-5),
        (block_with_a_void, 3, 1, 8 - np.pi / 6, 1e-5),
        (rounded_rod, 3, 2, 5 / 3 * np.pi, 1e-5),
    ],
)
def test_a_gmsh_model_on_one_rank_gives_the_exact_volume(build, dim, order, exact, tolerance):
    with gmsh_mesh(build, dim, 0.2 * dim, order, root=COMM.size - 1) as (model, data):
        geometry = hp2l.Geometry.from_gmsh(model, data.facet_tags)
        refined = fitted(data.mesh, geometry, 8 if dim == 2 else 4, splits=dim == 2)
    assert volume(refined.space.mesh) == pytest.approx(exact, rel=tolerance)
    with pytest.raises(RuntimeError, match=r"gmsh\.finalize"):
        hp2l.refine(refined.space, hp2l.Plan(1, True), geometry=refined.geometry)
    with pytest.raises(ValueError, match="No rank has a Gmsh model"):
        hp2l.Geometry.from_gmsh(model, data.facet_tags)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    ("projection", "message"),
    [
        (lambda x: x.T[:, 0], "must return real ones of that shape"),
        (lambda x: np.where(x[0] > 0.9, np.nan, SPHERE(x)), "NaN"),
        (lambda x: 3 * SPHERE(x), "far from its facet"),
        (lambda x: 0 * x, "far from its facet"),
        (lambda x: 1.01 * x, "moves its own image"),
    ],
)
def test_a_projection_that_returns_nonsense_is_refused_on_all_ranks(projection, message):
    domain = polygon(6)
    with pytest.raises(ValueError, match=message):
        fitted(domain, round_geometry(domain, projection))


@pytest.mark.ranks(1, 2)
def test_a_geometry_that_does_not_fit_the_mesh_is_refused():
    domain = polygon(6)
    tags = tagged(domain, {1: on(SPHERE)})
    with pytest.raises(ValueError, match="tag 7, which no facet has"):
        fitted(domain, hp2l.Geometry(tags, {7: SPHERE}))
    with pytest.raises(ValueError, match="another mesh"):
        fitted(polygon(6), hp2l.Geometry(tags, {1: SPHERE}))
    with pytest.raises(TypeError, match=r"hp2l\.Geometry"):
        fitted(domain, {1: SPHERE})
    halves = tagged(domain, {1: lambda x: on(SPHERE)(x) & (x[1] > -0.3), 2: on(SPHERE)})
    with pytest.raises(ValueError, match=r"do not meet|far from its facet"):
        fitted(domain, hp2l.Geometry(halves, {1: SPHERE, 2: onto_sphere(1.05)}))
    # The hole reaches beyond the far side of the strip.
    domain = from_arrays(
        "triangle", [(0, 1, 2), (1, 3, 2)], [(1, 0), (0, 1), (0.6, 0.6), (0.1, 1.1)]
    )
    with pytest.raises(ValueError, match="would invert"):
        fitted(domain, round_geometry(domain))
