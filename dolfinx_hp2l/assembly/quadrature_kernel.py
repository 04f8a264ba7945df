"""Element tensors in three steps: inputs at the points, pointwise factors, and their sums.

FFCx's kernels add one outer product for each pair of derivatives at each point, from tables that
are part of their source. Here the tables are arrays, and the sums are dense products. The rules
are those that FFCx takes, so the tensors agree to round-off.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from numpy.typing import NDArray
from ufl import algorithms, classes

from dolfinx_hp2l.assembly.pointwise import Input, NotPointwise, pointwise
from dolfinx_hp2l.assembly.reference_rules import (
    Reals,
    Rule,
    TensorBasis,
    basix_rule,
    derivatives_of_order,
    tabulate,
)
from dolfinx_hp2l.assembly.sum_factorisation import SumFactorisation
from dolfinx_hp2l.compat.forms import SCALAR, Options, compile_integrals
from dolfinx_hp2l.errors import on_any_rank
from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.kernels.quadrature import DenseProducts, evaluate_factors

# The factors and tensors of one chunk of cells stay in the cache.
_CHUNK_BYTES = 2**21
_MOST_REMEMBERED = 256


class EntityData(NamedTuple):
    """What a kernel reads. All but `constants` have a row for each entity.

    Attributes:
        values: The dofs of each coefficient.
        constants: The values of all constants, in one array.
        coordinates: The geometry nodes, each with three coordinates.
        local: The entity's index in its cells.
        permutations: How an interior facet is turned in its cells.
    """

    values: Sequence[Values]
    constants: Values
    coordinates: Reals
    local: NDArray[np.int32]
    permutations: NDArray[np.uint8]


# From the dofs or the geometry nodes of cells, it fills an array by entry, cell and point.
_Evaluator = Callable[[Values, Values], None]
_Sum = Callable[[Values, NDArray[np.intp], Values], None]


def _field(element: basix.ufl._ElementBase, order: int, at: Reals) -> _Evaluator:
    """A repeated gradient of a function of this element."""
    derivatives = derivatives_of_order(at.shape[1], order)
    table_of = cache(lambda scalar: tabulate(scalar, derivatives, at).swapaxes(1, 2).copy())
    parts = [element.get_component_element(c) for c in range(element.reference_value_size)]
    tables = [table_of(scalar) for scalar, _, _ in parts]
    places = [
        i + step * np.arange(t.shape[1]) for (_, i, step), t in zip(parts, tables, strict=True)
    ]

    def evaluate(dofs: Values, out: Values) -> None:
        by_component = out.reshape(len(parts), -1, *out.shape[1:])
        for table, own, part in zip(tables, places, by_component, strict=True):
            # A symmetric tensor has reference components without dofs, which are never read.
            np.matmul(dofs.take(own, axis=1, mode="clip"), table, out=part)

    return evaluate


def _geometry(
    given: Input, element: basix.ufl._ElementBase, rule: Rule, facet: int | None
) -> _Evaluator:
    cell = element.cell_type

    def by_entry(x: Reals) -> Reals:
        return x.reshape(len(x), -1).T[: given.size, :, None]

    match given.source:
        case classes.SpatialCoordinate:
            field = _field(element, given.order, rule.points)
            # Differences keep the digits of small cells far from the origin.
            return lambda x, out: field(
                (x - x[:, :1] if given.order else x).reshape(len(x), -1), out
            )
        case classes.CellVertices:
            return lambda x, out: np.copyto(out, by_entry(x))
        case classes.CellEdgeVectors:
            first, second = np.transpose(basix.topology(cell)[1])
            return lambda x, out: np.copyto(out, by_entry(x[:, first] - x[:, second]))
        case classes.QuadratureWeight:
            return lambda _, out: np.copyto(out, rule.weights)
        case classes.ReferenceCellVolume:
            value = basix.cell.volume(cell)
        case classes.ReferenceFacetVolume:
            value = basix.cell.facet_reference_volumes(cell)[facet]
        case classes.ReferenceNormal:
            value = basix.cell.facet_outward_normals(cell)[facet]
        case classes.CellFacetJacobian:
            value = basix.cell.facet_jacobians(cell)[facet]
        case _:  # FFCx gives every cell the same orientation.
            value = 1.0
    return lambda _, out: np.copyto(out, np.reshape(value, (-1, 1, 1)))


def _add_vectors(table: Reals, factors: Values, rows: NDArray[np.intp], tensors: Values) -> None:
    vectors = np.tensordot(factors, table, ((3, 1), (0, 1))).swapaxes(1, 2)
    size = tensors.shape[1]
    places = rows[:, None] * size + np.arange(size)
    np.add.at(tensors.reshape(-1), places.ravel(), vectors.ravel())


class QuadratureKernel:
    """One integrand with its rule, on cells or on facets. It knows no mesh."""

    def __init__(
        self, comm: MPI.Comm, integral: ufl.Integral, form: ufl.Form, jit_options: Options | None
    ) -> None:
        """`integral` is one of `form`, pulled back to the reference cell. Collective."""
        self._geometry = integral.ufl_domain().ufl_coordinate_element()
        self._elements = [each.ufl_element() for each in form.coefficients()]
        self._on_facets = integral.integral_type() != "cell"
        self._rule = _rule_of(integral, self._geometry.cell_type)
        tdim = len(basix.topology(self._geometry.cell_type)) - 1
        at_point, self._inputs, self._derivatives = pointwise(integral.integrand(), form, tdim)
        (compiled,), _ = compile_integrals(comm, at_point, None, jit_options)
        self.function = compiled.function
        element = form.arguments()[0].ufl_element()
        self._scalar = element.sub_elements[0] if element.sub_elements else element
        self._shape = (element.block_size, len(self._derivatives)) * len(form.arguments())
        self._tables: dict[int | None, tuple[int, list[_Evaluator], _Sum]] = {}

    def _evaluator(self, given: Input, rule: Rule, facet: int | None) -> _Evaluator:
        if isinstance(given.source, int):
            return _field(self._elements[given.source], given.order, rule.points)
        return _geometry(given, self._geometry, rule, facet)

    def _sum(self, at: Reals) -> _Sum:
        derivatives, is_matrix = self._derivatives, len(self._shape) == 4
        basis = TensorBasis.of(self._scalar, max(map(sum, derivatives)), at)
        if basis and is_matrix:
            return SumFactorisation(basis, derivatives).add
        table = basis.tabulate(derivatives) if basis else tabulate(self._scalar, derivatives, at)
        return DenseProducts(table, SCALAR).add if is_matrix else partial(_add_vectors, table)

    def _tables_for(self, facet: int | None) -> tuple[int, list[_Evaluator], _Sum]:
        """The number of points, how each input is evaluated at them, and how they are summed."""
        if facet not in self._tables:
            rule = self._rule(facet)
            evaluators = [self._evaluator(each, rule, facet) for each in self._inputs]
            self._tables[facet] = len(rule.points), evaluators, self._sum(rule.points)
        return self._tables[facet]

    def add(self, tensors: Values, rows: NDArray[np.intp], data: EntityData) -> None:
        """Add the tensor of each entity to its row of `tensors`."""
        nodes = data.coordinates[:, :, : self._geometry.reference_value_size]
        sources = [
            data.values[i.source] if isinstance(i.source, int) else nodes for i in self._inputs
        ]
        starts = list(itertools.accumulate((each.size for each in self._inputs), initial=0))
        for facet in np.unique(data.local).tolist() if self._on_facets else [None]:
            points, evaluators, add_sums = self._tables_for(facet)
            entities = np.flatnonzero(data.local[:, 0] == (facet or 0))
            numbers = points * (starts[-1] + math.prod(self._shape))
            step = max(_CHUNK_BYTES // (SCALAR.itemsize * numbers), 1)
            for first in range(0, len(entities), step):
                chunk = entities[first : first + step]
                inputs = np.empty((starts[-1], len(chunk), points), dtype=SCALAR)
                for evaluate, source, start, end in zip(
                    evaluators, sources, starts, starts[1:], strict=False
                ):
                    evaluate(source[chunk], inputs[start:end])
                factors = np.zeros((len(chunk), points, *self._shape), dtype=SCALAR)
                evaluate_factors(self.function.address, inputs, data.constants, factors)
                add_sums(factors, rows[chunk], tensors)


def _rule_of(integral: ufl.Integral, cell: basix.CellType) -> Callable[[int | None], Rule]:
    """FFCx's rule for an integral, by facet."""
    metadata = integral.metadata()
    scheme = metadata.get("quadrature_rule", "default")
    degree = metadata.get("quadrature_degree", -1)
    elements = algorithms.extract_elements(integral)
    own = [Rule(*each.custom_quadrature()) for each in elements if each.has_custom_quadrature]
    agree = all(np.array_equal(own[0].points, each.points) for each in own)
    if own and agree and integral.integral_type() == "cell":
        return lambda _: own[0]
    if own or scheme in ("custom", "vertex"):
        raise NotPointwise
    if degree < 0:
        degree = int(np.max(metadata["estimated_polynomial_degree"]))
    return partial(basix_rule, cell, degree, scheme)


# Each integrand with the subdomains over which it is integrated; -1 is all of the mesh.
Kernels = list[tuple[QuadratureKernel, list[int]]]
REMEMBERED: dict[tuple[str, str], Kernels | None] = {}


def _analyse(comm: MPI.Comm, form: ufl.Form, jit_options: Options | None) -> Kernels | None:
    groups = algorithms.compute_form_data(
        form,
        do_apply_function_pullbacks=True,
        do_apply_integral_scaling=True,
        do_apply_geometry_lowering=True,
        preserve_geometry_types=(classes.Jacobian,),
        do_append_everywhere_integrals=False,
        complex_mode=SCALAR.kind == "c",
    ).integral_data
    try:
        return [
            (
                QuadratureKernel(comm, integral, form, jit_options),
                [-1 if id == "otherwise" else id for id in group.subdomain_id],
            )
            for group in groups
            for integral in group.integrals
        ]
    except NotPointwise:
        return None


def quadrature_kernels(
    comm: MPI.Comm, form: ufl.Form, jit_options: Options | None
) -> Kernels | None:
    """The kernels of a form with only cell or only exterior facet integrals, if it has any.

    They read all coefficients and constants of the form. They are remembered, since an adaptive
    loop poses the same form on each mesh. Collective.
    """
    key = (form.signature(), repr(jit_options))
    if on_any_rank(comm, key not in REMEMBERED):
        if len(REMEMBERED) >= _MOST_REMEMBERED:
            del REMEMBERED[next(iter(REMEMBERED))]
        REMEMBERED[key] = _analyse(comm, form, jit_options)
    return REMEMBERED[key]
