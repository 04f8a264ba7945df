"""Error functions from a Neumann problem on each cell: (4.25) and (4.30) in Bank (1996)."""

from mpi4py import MPI

import basix
import numpy as np
from numpy.typing import NDArray

from dolfinx_hp2l.adaptivity.estimators.enrichment import CellValues, Enrichment
from dolfinx_hp2l.adaptivity.estimators.form_parts import Flux, given_outflow, laplacian, outflow
from dolfinx_hp2l.adaptivity.estimators.global_problems import complement
from dolfinx_hp2l.assembly.hp_assembly import in_bases, unrolled
from dolfinx_hp2l.compat.forms import SCALAR
from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.meshes.entities import cell_entities
from dolfinx_hp2l.meshes.reference_cell import entity_dims, lagrange
from dolfinx_hp2l.parallel.ghosts import combine, global_indices
from dolfinx_hp2l.spaces.hp_nodes import Batch


def _times(matrices: Values, values: Values) -> Values:
    return (matrices @ values.reshape(len(values), -1, 1))[:, :, 0]


def _outflows(enriched: Enrichment, u: CellValues, flux: Flux | None) -> list[Values]:
    """For each batch, the moments of the outward flux, of shape (facets, cells, dofs)."""
    definition, mesh = enriched.definition, enriched.space.mesh
    if flux is None and not definition.has_ufl:
        raise ValueError(
            "This method needs the flux, which compiled forms do not tell. Pass it, as "
            "flux=lambda u: k * ufl.grad(u), or use dolfinx_hp2l.LinearProblem."
        )
    of_u, of_data = {}, {}
    for degree in enriched.space.numbering.degrees_in_use:
        forms = definition.forms(degree)
        if flux is None:
            of_u[degree] = definition.compile(outflow(forms.a, mesh), degree)
            of_data[degree] = definition.compile(outflow(forms.L, mesh), degree, 1)
        else:
            of_u[degree] = definition.compile(given_outflow(flux, forms.V), degree)
    moments = []
    for (degree, cells), values in zip(enriched.batches, u, strict=True):
        facets = range(len(basix.topology(mesh.basix_cell())[-2]))
        moments.append(
            np.array([_times(of_u[degree].on_facet(i).on_cells(cells), values) for i in facets])
        )
        if of_data:
            moments[-1] -= [of_data[degree].on_facet(i).on_cells(cells) for i in facets]
    return moments


def _average_fluxes(enriched: Enrichment, u: CellValues, flux: Flux | None) -> list[Values]:
    """For each batch, the moments (4.24) of the mean flux against each cell's slots."""
    space, nodes, size = enriched.space, enriched.space.numbering, enriched.space.block_size
    dim = space.mesh.topology.dim - 1
    facets, facet_map = cell_entities(space.mesh, dim), space.mesh.topology.index_map(dim)
    entities = np.flatnonzero(entity_dims(nodes.cell_type) == dim)
    width = len(lagrange(nodes.cell_type, space.max_degree).closure[entities[0]])
    jumps = np.zeros((facet_map.size_local + facet_map.num_ghosts, width, size), dtype=SCALAR)
    # Both cells of a facet list its nodes by global index, and unused slots last.
    numbers = np.append(global_indices(space.index_map), np.iinfo(np.int64).max)
    totals, sides = [], []
    for batch, moments in zip(enriched.batches, _outflows(enriched, u, flux), strict=True):
        bases, slots = nodes.cell_bases(batch), nodes.slots(batch)
        rows = np.arange(len(slots))[:, None]
        total = np.zeros((*slots.shape, size), dtype=SCALAR)
        for local, entity in enumerate(entities):
            own = in_bases(moments[local], bases, size).reshape(total.shape)
            closure = lagrange(nodes.cell_type, batch.degree).closure[entity]
            order = closure[np.argsort(numbers[slots[:, closure]], axis=1)]
            np.add.at(jumps[:, : len(closure)], facets[batch.cells, local], own[rows, order])
            total += own
            sides.append((total, rows, order, facets[batch.cells, local]))
        totals.append(total)
    combine(space.mesh.comm, facet_map, jumps, MPI.SUM)
    for total, rows, order, of_cells in sides:
        total[rows, order] -= jumps[of_cells, : order.shape[1]] / 2
    return [total.reshape(len(total), -1) for total in totals]


def _projectors(enriched: Enrichment, batch: Batch) -> NDArray[np.float64]:
    """For each cell, the orthogonal projection of its slots onto the free functions of W."""
    nodes, size = enriched.space.numbering, enriched.space.block_size
    slots, dims = nodes.slots(batch), entity_dims(nodes.cell_type)
    projectors = np.zeros((*slots.shape, slots.shape[1]))
    for entity, own in enumerate(lagrange(nodes.cell_type, batch.degree).own):
        degrees = nodes.entity_degrees[batch.cells, entity]
        for degree in np.unique(degrees).tolist() if dims[entity] else []:
            basis = complement(nodes.cell_type, int(dims[entity]), degree, enriched.extra)
            used = own[: len(basis)]
            projectors[np.ix_(degrees == degree, used, used)] = basis @ basis.T
    free = ~enriched.fixed.ravel()[unrolled(slots, size)]
    return np.kron(projectors, np.eye(size)) * free[:, :, None] * free[:, None, :]


def neumann_error(enriched: Enrichment, flux: Flux | None, laplace: bool) -> CellValues:
    """The discontinuous error function, from `a` itself or from a multiple of the Laplacian."""
    nodes, size = enriched.space.numbering, enriched.space.block_size
    if any(form.between_cells for form in (*enriched.a.kernels.values(), *enriched.L.values())):
        raise NotImplementedError(
            "Cell-by-cell Neumann problems do not support dS integrals. Use the method "
            '"reference", "hierarchical" or "diagonal".'
        )
    if flux is not None and enriched.definition.is_residual:
        raise ValueError("The flux of a nonlinear problem is derived from F. Leave out flux=.")
    u, lift = enriched.on_cells(enriched.origin), enriched.on_cells(enriched.lift)
    fluxes = _average_fluxes(enriched, u, flux)
    operators = enriched.tabulate(laplacian) if laplace else enriched.a
    stiffness = enriched.norm.nodal_squares()
    errors = []
    for i, batch in enumerate(enriched.batches):
        operator, scale = operators.matrices(batch), stiffness[batch.cells, None, None]
        if laplace:
            operator = operator * scale / np.trace(operator, axis1=1, axis2=2)[:, None, None]
        residual = enriched.L[batch.degree].on_cells(batch.cells)
        residual -= _times(enriched.a.matrices(batch), u[i]) + _times(operator, lift[i])
        bases, Q = nodes.cell_bases(batch), _projectors(enriched, batch)
        # Outside W the system is a multiple of the identity, with no right-hand side.
        system = (
            Q @ in_bases(operator, bases, size) @ Q + (np.eye(Q.shape[1]) - Q) * scale / Q.shape[1]
        )
        rhs = _times(Q, in_bases(residual, bases, size) + fluxes[i])
        slots = _times(np.linalg.pinv(system, rcond=1e-13), rhs)
        errors.append(lift[i] + bases @ slots.reshape(lift[i].shape))
    return errors
