"""The part of the load that varies too fast for the enriched space to notice.

On a coarse mesh a narrow source can fall between all nodes and quadrature points. So cells that
are large against the domain are cut into a lattice, and the load is tested with the bubbles of
each part. What no polynomial source of the enriched degree explains is error.
"""

import basix
import numpy as np
from numpy.typing import NDArray

from dolfinx_hp2l.adaptivity.estimators.enrichment import Enrichment
from dolfinx_hp2l.assembly.form_kernels import FormKernels
from dolfinx_hp2l.assembly.subcell_kernels import can_subdivide, on_subcells
from dolfinx_hp2l.errors import on_any_rank
from dolfinx_hp2l.meshes.cell_shapes import edge_lengths, reference_stiffness
from dolfinx_hp2l.meshes.reference_cell import lagrange

# By dimension: the degree at which `define` samples the load, and the nodes across the domain.
_SAMPLING = {1: (12, 256), 2: (12, 64), 3: (6, 24)}


def _unexplained(
    load: FormKernels,
    element: basix.finite_element.FiniteElement,
    cells: NDArray[np.int32],
    parts: int,
    degree: int,
) -> NDArray[np.float64]:
    """The squared dual norm on the reference cell of the load less its fit by a polynomial."""
    cell, bubbles = element.cell_type, element.entity_dofs[-1][0]
    points, weights = basix.make_quadrature(cell, element.degree + max(element.degree, degree))
    table = element.tabulate(1, points)[:, :, bubbles, 0]
    stiffness = ((table[1:].transpose(0, 2, 1) * weights) @ table[1:]).sum(axis=0)
    to_orthonormal = np.linalg.inv(np.linalg.cholesky(stiffness))
    moments, linear = to_orthonormal @ (table[0].T * weights), lagrange(cell, 1).at(points)
    loads, sources = [], []
    for corners, vectors in on_subcells(load, cells, parts):
        loads.append(to_orthonormal @ vectors.reshape(len(cells), element.dim, -1)[:, bubbles])
        sources.append(moments @ lagrange(cell, degree).at(linear @ corners))
    explained, rest = np.linalg.qr(np.vstack(sources))[0], np.hstack(loads)
    rest -= explained @ (explained.T @ rest)
    return (np.abs(rest) ** 2).sum(axis=(1, 2)) * float(parts) ** (points.shape[1] - 2)


def squared_oscillation(enriched: Enrichment) -> NDArray[np.float64]:
    """The squared norm of the error that hidden loads cause on each owned cell. Collective."""
    space, mesh = enriched.space, enriched.space.mesh
    squares, (low, high) = np.zeros(len(space.degrees)), space.bounding_box()
    sampling_degree, across = _SAMPLING[mesh.topology.dim]
    nodes_needed = across * edge_lengths(mesh).max(axis=1) / np.linalg.norm(high - low)
    large = nodes_needed > space.degrees * (1 + 1e-9)
    if not enriched.definition.has_data(space.min_degree) or not on_any_rank(
        mesh.comm, large.any()
    ):
        return squares
    load, element = enriched.definition.sampled_load(sampling_degree)
    if not element.entity_dofs[-1][0]:
        return squares
    # Bubbles vanish on the boundary, but their round-off times a penalty does not.
    load = load.inside_cells()
    parts = np.ceil(nodes_needed / element.degree - 1e-9).astype(int) if can_subdivide(load) else 1
    kinds = np.column_stack(np.broadcast_arrays(parts, space.degrees))
    stiffness = enriched.norm.nodal_squares() / space.block_size
    for count, degree in np.unique(kinds[large], axis=0).tolist():
        cells = np.flatnonzero(large & (kinds == (count, degree)).all(axis=1)).astype(np.int32)
        on_reference = np.einsum("iijj", reference_stiffness(mesh.basix_cell(), degree))
        scales = np.divide(
            on_reference, stiffness[cells], where=stiffness[cells] > 0, out=squares[cells]
        )
        squares[cells] = scales * _unexplained(load, element, cells, count, degree)
    return squares
