"""Pictures of degrees and of convergence, with Matplotlib."""

import functools
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, cast

import basix
import numpy as np
from dolfinx.mesh import exterior_facet_indices
from numpy.typing import NDArray

from dolfinx_hp2l.adaptivity.history import Record
from dolfinx_hp2l.compat.meshes import geometric_dimension
from dolfinx_hp2l.meshes.cell_shapes import cell_nodes
from dolfinx_hp2l.meshes.entities import cell_entities
from dolfinx_hp2l.spaces.hp_space import HpSpace

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Cells darker than this get light outlines.
_DARK = 0.45
_SCALES = {1: "", 2: " (square-root scale)", 3: " (cube-root scale)"}


def _pyplot() -> ModuleType:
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
    nodes = cell_nodes(mesh)
    shown = np.ones((len(nodes), 1), dtype=bool)
    if mesh.topology.dim == 3:
        facets = cell_entities(mesh, 2)[: len(nodes)]
        mesh.topology.create_connectivity(2, 3)
        shown = np.isin(facets, exterior_facet_indices(mesh.topology))
    faces = np.array(basix.topology(cell)[min(2, mesh.topology.dim)])
    corners = basix.geometry(cell)[faces[:, [0, 1, 3, 2]] if faces.shape[1] == 4 else faces]
    along = np.linspace(0, 1, 1 if element.degree == 1 else 12, endpoint=False)[:, None]
    points = corners[:, :, None] + along * (np.roll(corners, -1, axis=1) - corners)[:, :, None]
    table = element.tabulate(0, points.reshape(-1, points.shape[-1]))[0, :, :, 0]
    cells, local = np.nonzero(shown)
    return table.reshape(len(faces), -1, element.dim)[local] @ nodes[cells], space.degrees[cells]


def _axes(ax: "Axes | None", in_3d: bool) -> "Axes":
    """The given axes, or new ones in their place if they have the wrong number of dimensions."""
    projection = "3d" if in_3d else None
    if ax is None:
        return _pyplot().figure(layout="constrained").add_subplot(projection=projection)
    if (ax.name == "3d") == in_3d:
        return ax
    figure, slot = ax.figure, ax.get_subplotspec()
    if slot is None:
        raise ValueError(f"This mesh needs axes made with projection={projection!r}.")
    ax.remove()
    return figure.add_subplot(slot, projection=projection)


def plot_degrees(space: HpSpace, ax: "Axes | None" = None, colorbar: bool = True) -> "Axes | None":
    """Draw the mesh, coloured by degree; of a 3D mesh, the cells at its boundary. Collective.

    To look inside a 3D mesh, write `space.degree_function()` to a file for ParaView.

    Args:
        space: The space.
        ax: The Matplotlib axes on rank 0; by default those of a new figure. For a mesh in 3D, flat
            axes are replaced by ones with `projection="3d"`.
        colorbar: Whether to add the key to the colours.

    Returns:
        The axes on rank 0, and None on the others.
    """
    pyplot, mesh = _pyplot(), space.mesh
    from matplotlib.collections import PolyCollection
    from matplotlib.colors import Normalize
    from mpl_toolkits.mplot3d import Axes3D
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    gathered = mesh.comm.gather(_outlines(space))
    if gathered is None:
        return None
    outlines, degrees = (np.concatenate(each) for each in zip(*gathered, strict=True))
    gdim, low, high = geometric_dimension(mesh), space.min_degree, space.max_degree
    ax = _axes(ax, gdim == 3)
    palette = pyplot.get_cmap("Spectral_r", high - low + 1)
    key = pyplot.cm.ScalarMappable(Normalize(low - 0.5, high + 0.5), palette)
    dark = key.to_rgba(degrees)[:, :3] @ [0.3, 0.59, 0.11] < _DARK
    if gdim == 3:
        patches = Poly3DCollection(outlines, facecolors=key.to_rgba(degrees))
        solid = cast(Axes3D, ax)
        solid.add_collection3d(patches)
        solid.auto_scale_xyz(*outlines.reshape(-1, 3).T)
        ax.locator_params(nbins=4)
    else:
        if gdim == 1:
            # Each interval becomes a bar as high as its degree.
            ends = outlines[:, [0, outlines.shape[1] // 2], 0]
            outlines = np.dstack([ends[:, [0, 1, 1, 0]], degrees[:, None] * [0, 0, 1, 1]])
        flat = list(outlines[:, :, :2])
        patches = PolyCollection(flat, array=degrees, cmap=palette, norm=key.norm)
        ax.add_collection(patches)
        ax.autoscale_view()
    patches.set(edgecolor=np.where(dark[:, None], [1.0] * 3, [0.0] * 3), linewidth=0.3)
    ax.set_aspect("equal" if gdim > 1 else "auto")
    if colorbar:
        pad = 0.12 if gdim == 3 else 0.05
        ax.figure.colorbar(key, ax=ax, ticks=range(low, high + 1), label="degree", pad=pad)
    return ax


def _round_ticks(low: float, high: float, root: int) -> list[float]:
    """Numbers like 200, 500 and 1000 between two others, whose roots are not too close."""
    span, ticks = high ** (1 / root) - low ** (1 / root), [np.inf]
    powers = 10.0 ** np.arange(np.ceil(np.log10(high)), -1, -1)
    for tick in np.outer(powers, [5, 2, 1]).ravel().tolist():
        if low <= tick <= high and ticks[-1] ** (1 / root) - tick ** (1 / root) > span / 8:
            ticks.append(tick)
    return ticks[:0:-1]


def plot_convergence(
    history: Sequence[Record], ax: "Axes | None" = None, root: int = 3, **style: object
) -> "Axes":
    """Draw the relative estimate against the number of dofs, on the scale of its root.

    Args:
        history: That of a `Step`.
        ax: The Matplotlib axes; by default those of a new figure.
        root: Exponential convergence is a straight line with 3 for singular corners in 2D, and
            with 4 or 5 in 3D.
        **style: Passed to `ax.plot`, as `label` or `color`.

    Returns:
        The axes.
    """
    ax = _axes(ax, in_3d=False)
    ax.set_xscale("function", functions=(lambda n: np.abs(n) ** (1 / root), lambda t: t**root))
    ax.set_yscale("log")
    plot: Callable[..., object] = functools.partial(ax.plot, marker=".")
    plot([r.dofs for r in history], [r.relative for r in history], **style)
    low, high = np.maximum(ax.get_xlim(), 1)
    ticks = _round_ticks(low, high, root)
    if len(ticks) > 1:
        ax.set_xticks(ticks, [f"{tick:,.0f}" for tick in ticks])
    scale = _SCALES.get(root, f" ({root}th-root scale)")
    ax.set(xlabel=f"degrees of freedom{scale}", ylabel="relative error estimate")
    ax.grid(visible=True, alpha=0.3)
    return ax
