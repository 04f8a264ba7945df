"""Pictures of degrees and of convergence, with Matplotlib."""

from collections.abc import Sequence
from typing import Any

import basix
import numpy as np
from dolfinx.mesh import exterior_facet_indices
from numpy.typing import NDArray

from dolfinx_hp2l.compat.meshes import geometry_dofmap
from dolfinx_hp2l.meshes.entities import cell_entities
from dolfinx_hp2l.spaces.hp_space import HpSpace


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need Matplotlib. Install it with `pip install matplotlib`."
        ) from error
    return pyplot


def _outlines(space: HpSpace) -> tuple[NDArray[np.float64], NDArray[np.int32]]:
    """The outline and degree of each owned cell, or in 3D of each face on the boundary."""
    mesh, cell = space.mesh, space.mesh.basix_cell()
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    nodes = mesh.geometry.x[geometry_dofmap(mesh)[: len(space.degrees)]]
    shown = np.ones((len(nodes), 1), dtype=bool)
    if mesh.topology.dim == 3:
        facets = cell_entities(mesh, 2)[: len(nodes)]
        mesh.topology.create_connectivity(2, 3)
        shown = np.isin(facets, exterior_facet_indices(mesh.topology))
    faces = np.array(basix.topology(cell)[min(2, mesh.topology.dim)])
    corners = basix.geometry(cell)[faces[:, [0, 1, 3, 2]] if faces.shape[1] == 4 else faces]
    along = np.linspace(0, 1, 1 if element.degree == 1 else 8, endpoint=False)[:, None]
    points = corners[:, :, None] + along * (np.roll(corners, -1, axis=1) - corners)[:, :, None]
    table = element.tabulate(0, points.reshape(-1, points.shape[-1]))[0, :, :, 0]
    cells, local = np.nonzero(shown)
    return table.reshape(len(faces), -1, element.dim)[local] @ nodes[cells], space.degrees[cells]


def plot_degrees(space: HpSpace, ax: Any = None, colorbar: bool = True) -> Any:
    """Draw the mesh, coloured by degree; of a 3D mesh, its boundary. Collective.

    Args:
        space: The space.
        ax: The Matplotlib axes on rank 0, with `projection="3d"` for a mesh in 3D; by default
            those of a new figure.
        colorbar: Whether to add the key to the colours.

    Returns:
        The axes on rank 0, and None on the others.
    """
    pyplot, mesh = _pyplot(), space.mesh
    from matplotlib.collections import PolyCollection
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    gathered = mesh.comm.gather(_outlines(space))
    if gathered is None:
        return None
    outlines, degrees = (np.concatenate(each) for each in zip(*gathered, strict=True))
    in_3d = mesh.geometry.dim == 3
    ax = ax or pyplot.figure(layout="constrained").add_subplot(projection="3d" if in_3d else None)
    low, high = space.min_degree, space.max_degree
    style: dict[str, Any] = {
        "array": degrees,
        "edgecolor": "black",
        "linewidth": 0.25,
        "clim": (low - 0.5, high + 0.5),
    }
    style["cmap"] = pyplot.get_cmap("Spectral_r", high - low + 1)
    if in_3d:
        patches = Poly3DCollection(outlines, **style)
        ax.add_collection3d(patches)
        ax.auto_scale_xyz(*outlines.reshape(-1, 3).T)
    else:
        if mesh.geometry.dim == 1:
            # Each interval becomes a bar as high as its degree.
            ends = outlines[:, [0, outlines.shape[1] // 2], 0]
            outlines = np.dstack([ends[:, [0, 1, 1, 0]], degrees[:, None] * [0, 0, 1, 1]])
        patches = PolyCollection(list(outlines[:, :, :2]), **style)
        ax.add_collection(patches)
        ax.autoscale_view()
    ax.set_aspect("equal" if mesh.geometry.dim > 1 else "auto")
    if colorbar:
        ax.figure.colorbar(patches, ax=ax, ticks=range(low, high + 1), label="degree")
    return ax


def plot_convergence(history: Sequence[Any], ax: Any = None, root: int = 3, **style: Any) -> Any:
    """Draw the relative estimate against a root of the number of dofs.

    Args:
        history: That of a `Step`.
        ax: The Matplotlib axes; by default those of a new figure.
        root: Exponential convergence is a straight line with 3 for singular corners in 2D, and
            with 4 or 5 in 3D.
        **style: Passed to `ax.plot`, as `label` or `color`.

    Returns:
        The axes.
    """
    ax = ax or _pyplot().figure(layout="constrained").add_subplot()
    ax.set_xscale("function", functions=(lambda n: np.abs(n) ** (1 / root), lambda t: t**root))
    ax.set_yscale("log")
    ax.plot([r.dofs for r in history], [r.relative for r in history], **{"marker": ".", **style})
    greatest = max(np.max(line.get_xdata(), initial=1) for line in ax.lines)
    ticks = np.linspace(0, greatest ** (1 / root), 6)[1:] ** root
    ax.set_xticks([float(f"{tick:.2g}") for tick in ticks])
    ax.set(xlabel=f"dofs, on the scale of their root of order {root}", ylabel="relative estimate")
    ax.grid(visible=True, alpha=0.3)
    return ax
