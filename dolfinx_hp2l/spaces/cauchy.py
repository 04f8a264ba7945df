"""The constant of the strengthened Cauchy inequality on each cell, from element matrices."""

from collections.abc import Callable
from typing import Literal

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike, NDArray

from dolfinx_hp2l.compat.meshes import coordinate_element, geometric_dimension, geometry_dofmap
from dolfinx_hp2l.errors import raised_on_all_ranks

_Array = NDArray[np.float64]
# The children of a simplex, as `uniform_refine` makes them. Vertex ij is the midpoint of edge ij.
_CHILDREN = {
    "interval": "00 01, 01 11",
    "triangle": "00 01 02, 11 01 12, 22 02 12, 01 02 12",
    "tetrahedron": "00 01 02 03, 11 01 12 13, 22 02 12 23, 33 03 13 23, "
    "01 23 02 03, 01 23 03 13, 01 23 13 12, 01 23 12 02",
}
_TENSOR_CELLS = ("quadrilateral", "hexahedron")
_BATCH_ENTRIES = 2**22


def _lagrange(cell: basix.CellType, degree: int) -> basix.finite_element.FiniteElement:
    return basix.create_element(
        basix.ElementFamily.P, cell, degree, basix.LagrangeVariant.gll_warped
    )


def _gradients(element: basix.finite_element.FiniteElement, points: _Array) -> _Array:
    """Indexed by point, axis and function."""
    return element.tabulate(1, points)[1:, :, :, 0].transpose(1, 0, 2)


def _degree_split(
    cell: basix.CellType, coarse: int, fine: int, extra: int
) -> tuple[_Array, _Array, _Array, _Array]:
    """Quadrature points and weights, and there the gradients of bases of V and of W."""
    low, high = _lagrange(cell, coarse), _lagrange(cell, fine)
    points, weights = basix.make_quadrature(cell, 2 * fine + extra)
    # W is the kernel of interpolation into V.
    at_nodes = high.tabulate(0, low.points)[0, :, :, 0]
    kernel = np.linalg.svd(at_nodes)[2][low.dim :].T
    return points, weights, _gradients(low, points), _gradients(high, points) @ kernel


def _mesh_split(cell: basix.CellType, extra: int) -> tuple[_Array, _Array, _Array, _Array]:
    """The same for linear functions on a cell and the functions of its new vertices."""
    corners, linear = basix.geometry(cell), _lagrange(cell, 1)
    if cell.name in _TENSOR_CELLS:
        children = (corners[:, None] + corners) / 2
    else:
        words = [child.split() for child in _CHILDREN[cell.name].split(",")]
        children = corners[[[list(map(int, word)) for word in child] for child in words]].mean(2)
    nodes, numbers = np.unique(children.reshape(-1, corners.shape[1]), axis=0, return_inverse=True)
    is_new = ~(nodes[:, None] == corners).all(axis=2).any(axis=1)
    local_points, local_weights = basix.make_quadrature(cell, 2 + extra)
    shapes, slopes = linear.tabulate(0, local_points)[0, :, :, 0], _gradients(linear, local_points)
    jacobians = np.einsum("qan,cnb->cqab", slopes, children)
    new_functions = np.eye(len(nodes))[numbers.reshape(len(children), -1)][..., is_new]
    gradients = np.linalg.solve(jacobians, slopes[None]) @ new_functions[:, None]
    points = (shapes @ children).reshape(-1, corners.shape[1])
    weights = (local_weights * abs(np.linalg.det(jacobians))).ravel()
    return points, weights, _gradients(linear, points), np.concatenate(gradients)


def _coefficient_at(
    mesh: Mesh, coefficient: object, points: _Array
) -> Callable[[NDArray[np.int32]], _Array]:
    """A function from cells to the coefficient, a matrix, at their points. Collective."""
    gdim = geometric_dimension(mesh)
    if isinstance(coefficient, ufl.core.expr.Expr):
        shape = coefficient.ufl_shape
        data = ufl.algorithms.extract_type(coefficient, (fem.Function, fem.Constant))
        dtype = np.result_type(mesh.geometry.x.dtype, *(item.dtype for item in data))
        expression = fem.Expression(coefficient, points, comm=mesh.comm, dtype=dtype)
    else:
        constant = np.asarray(1.0 if coefficient is None else coefficient)
        shape, expression = constant.shape, None
        if constant.dtype.kind not in "iufc":
            raise TypeError("The coefficient must be a number, a matrix or a UFL expression.")
    if shape not in ((), (gdim, gdim)):
        raise ValueError(
            f"The coefficient must be a scalar or a {gdim} x {gdim} matrix, not of shape {shape}."
        )

    def evaluate(cells: NDArray[np.int32]) -> _Array:
        values = constant if expression is None else expression.eval(mesh, cells)
        values = values if shape else values[..., None, None] * np.eye(gdim)
        size = abs(values).max(axis=(-2, -1), keepdims=True)
        if not (
            np.isfinite(values).all()
            and (abs(values.real.swapaxes(-2, -1) - values) <= 1e-6 * size).all()
            and (np.linalg.eigvalsh(values.real) > 0).all()
        ):
            raise ValueError("The coefficient must be real, symmetric and positive definite.")
        return values.real.astype(float)

    return evaluate


def _largest_cosine(V: _Array, W: _Array) -> _Array:
    """The cosine of the least angle between the column spaces of each pair of matrices."""
    # QR of the factors loses half as many digits on flat cells as Cholesky of their products.
    overlap = np.linalg.qr(V)[0].swapaxes(1, 2) @ np.linalg.qr(W)[0]
    return np.minimum(np.linalg.svd(overlap, compute_uv=False)[:, 0], 1)


def cauchy_constants(
    mesh: Mesh,
    degree: int | None = None,
    *,
    coarse_degree: int = 1,
    split: Literal["degree", "mesh"] = "degree",
    coefficient: ArrayLike | ufl.core.expr.Expr | None = None,
) -> NDArray[np.float64]:
    """The strengthened Cauchy constant of each owned cell. Collective.

    This is the least gamma with |a(v, w)| <= gamma |v| |w| on the cell, for all v in a coarse
    space V and w in its hierarchical complement W, where a(v, w) is the integral of
    K grad v . grad w and |v| its seminorm. Cells with gamma near 1 slow the hierarchical solvers
    and weaken the hierarchical error estimates. The default is the split into linears and
    quadratic edge functions, where an equilateral triangle has the least gamma, 1 / sqrt(2).

    Args:
        mesh: A mesh of intervals, triangles, quadrilaterals, tetrahedra or hexahedra, which may
            be curved or a manifold.
        degree: The degree of V + W; by default one more than `coarse_degree`.
        coarse_degree: The degree of V. W vanishes at the nodes of V, in DOLFINx's default element.
        split: With `"mesh"`, V + W is instead the piecewise linears on the uniformly refined cell.
        coefficient: K, a scalar or a symmetric matrix: numbers or a UFL expression. By default 1.

    Returns:
        One number in [0, 1] for each owned cell; 1 for a cell with no volume.
    """
    if not isinstance(mesh, Mesh):
        raise TypeError(f"cauchy_constants takes a dolfinx.mesh.Mesh, not a {type(mesh).__name__}.")
    cell = mesh.basix_cell()
    if cell.name not in (*_CHILDREN, *_TENSOR_CELLS):
        raise NotImplementedError(f"cauchy_constants does not support {cell.name} cells.")
    if split not in ("degree", "mesh"):
        raise ValueError(f"split must be 'degree' or 'mesh', not {split!r}.")
    if split == "mesh" and (coarse_degree != 1 or degree not in (None, 1)):
        raise ValueError("The mesh split is for linear elements: leave out the degrees.")
    fine = coarse_degree + 1 if degree is None or split == "mesh" else degree
    if not all(isinstance(p, int | np.integer) for p in (coarse_degree, fine)):
        raise TypeError("degree and coarse_degree must be integers.")
    if not 1 <= coarse_degree < fine:
        raise ValueError(f"Need 1 <= coarse_degree < degree, but got {coarse_degree} and {fine}.")

    cmap = coordinate_element(mesh)
    affine = cmap.degree == 1 and cell.name not in _TENSOR_CELLS
    varying = isinstance(coefficient, ufl.core.expr.Expr)
    extra = (-2 if affine else 2 * cmap.degree) + (4 if varying else 0)
    points, weights, V, W = (
        _mesh_split(cell, extra)
        if split == "mesh"
        else _degree_split(cell, coarse_degree, fine, extra)
    )
    V = V[..., 1:]  # The functions sum to 1, which has no energy.
    shapes = basix.create_element(
        basix.ElementFamily.P, cell, cmap.degree, basix.LagrangeVariant(cmap.variant)
    )
    slopes, gdim = _gradients(shapes, points), geometric_dimension(mesh)
    coefficient_at = _coefficient_at(mesh, coefficient, points)

    constants = np.ones(mesh.topology.index_map(mesh.topology.dim).size_local)
    batch = max(1, _BATCH_ENTRIES // (V.size + W.size))
    with raised_on_all_ranks(mesh.comm):
        for start in range(0, len(constants), batch):
            cells = np.arange(start, min(start + batch, len(constants)), dtype=np.int32)
            x = mesh.geometry.x[geometry_dofmap(mesh)[cells], :gdim].astype(float)
            frames, R = np.linalg.qr(np.einsum("qan,cng->cqga", slopes, x - x[:, :1]))
            K = frames.swapaxes(2, 3) @ coefficient_at(cells) @ frames
            volumes = abs(np.linalg.det(R))
            solid = (volumes > 0).all(axis=1)
            # The element matrix is F' F, where F holds weighted gradients at the points.
            roots = np.sqrt(weights * volumes[solid])[..., None, None]
            factors = roots * np.linalg.solve(R[solid], np.linalg.cholesky(K[solid])).swapaxes(2, 3)
            rows = V.shape[0] * V.shape[1]
            constants[cells[solid]] = _largest_cosine(
                *((factors @ basis).reshape(-1, rows, basis.shape[2]) for basis in (V, W))
            )
    return constants
