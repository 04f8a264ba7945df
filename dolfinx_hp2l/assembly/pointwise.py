"""An integrand as a function of numbers at one point, which FFCx compiles once for all degrees.

On the reference cell an integrand is a sum of derivatives of the arguments times *factors*, which
depend on the geometry and the coefficients at the point. Make those *inputs* constants, and make
the derivatives the components of piecewise constant arguments on the unit interval: the element
tensor of that form is the table of factors.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import basix
import basix.ufl
import numpy as np
import ufl
from ufl import classes
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from dolfinx_hp2l.assembly.reference_rules import Derivative, derivatives_of_order

GEOMETRY = (
    classes.SpatialCoordinate,
    classes.QuadratureWeight,
    classes.CellVertices,
    classes.CellEdgeVectors,
    classes.ReferenceCellVolume,
    classes.ReferenceFacetVolume,
    classes.ReferenceNormal,
    classes.CellFacetJacobian,
    classes.CellOrientation,
)


class NotPointwise(Exception):
    """The integrand has a term that is left to FFCx's own kernels."""


class Input(NamedTuple):
    """Some of the numbers that the factors depend on.

    Attributes:
        source: The place of a coefficient in its form, or one of `GEOMETRY`.
        order: How often its gradient on the reference cell is taken.
        size: How many numbers that gives.
    """

    source: int | type
    order: int
    size: int


class Pointwise(NamedTuple):
    """An integrand at one point.

    Attributes:
        form: On the unit interval. Its constant holds the inputs, and its coefficient the values
            of the original form's constants.
        inputs: In their order there.
        derivatives: Those that are taken of any component of an argument.
    """

    form: ufl.Form
    inputs: list[Input]
    derivatives: list[Derivative]


# Gets a leaf, its terminal and the order of its gradient.
_Replacement = Callable[[classes.Expr, classes.Terminal, int], classes.Expr]


class _Leaves(MultiFunction):
    """Replaces each terminal together with the gradients around it."""

    expr = MultiFunction.reuse_if_untouched

    def __init__(self, replace: _Replacement) -> None:
        super().__init__()
        self._replace = replace

    def terminal(self, leaf: classes.Expr) -> classes.Expr:
        node, order = leaf, 0
        while isinstance(node, classes.ReferenceGrad | classes.ReferenceValue):
            node, order = node.ufl_operands[0], order + isinstance(node, classes.ReferenceGrad)
        if isinstance(node, classes.Jacobian):
            node, order = ufl.SpatialCoordinate(ufl.domain.extract_unique_domain(node)), order + 1
        if isinstance(node, classes.ConstantValue | classes.MultiIndex | classes.Label):
            return leaf
        if not isinstance(node, (classes.FormArgument, classes.Constant, *GEOMETRY)):
            raise NotPointwise
        return self._replace(leaf, node, order)

    reference_grad = reference_value = terminal
    grad = restricted = cell_avg = facet_avg = base_form_operator = terminal

    def variable(self, _: classes.Variable, value: classes.Expr, __: classes.Label) -> classes.Expr:
        return value


@cache
def _unit_interval() -> ufl.Mesh:
    return ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,)))


def _vectors(size: int) -> ufl.FunctionSpace:
    element = basix.ufl.element("DG", "interval", 0, shape=(max(size, 1),))
    return ufl.FunctionSpace(_unit_interval(), element)


def _size(expression: classes.Expr) -> int:
    return int(np.prod(expression.ufl_shape))


def _shaped(entries: list[classes.Expr], shape: tuple[int, ...]) -> classes.Expr:
    if not shape:
        return entries[0]
    step = len(entries) // shape[0]
    rows = [_shaped(entries[i : i + step], shape[1:]) for i in range(0, len(entries), step)]
    return ufl.as_tensor(rows)


def pointwise(integrand: classes.Expr, form: ufl.Form, tdim: int) -> Pointwise:
    """Split an integrand of `form` that UFL has pulled back to the reference cell."""
    places = {coefficient: place for place, coefficient in enumerate(form.coefficients())}
    found: set[Input] = set()
    orders: set[int] = set()

    def as_input(leaf: classes.Expr, terminal: classes.Terminal, order: int) -> Input:
        return Input(places.get(terminal, type(terminal)), order, _size(leaf))

    def note(leaf: classes.Expr, terminal: classes.Terminal, order: int) -> classes.Expr:
        if isinstance(terminal, classes.Argument):
            orders.add(order)
        elif not isinstance(terminal, classes.Constant):
            found.add(as_input(leaf, terminal, order))
        return leaf

    integrand = map_expr_dag(_Leaves(note), integrand)
    inputs = sorted(found, key=str)
    derivatives = sorted({each for order in orders for each in derivatives_of_order(tdim, order)})
    components = form.arguments()[0].ufl_element().block_size
    space = _vectors(components * len(derivatives))
    sizes = {each: each.size for each in inputs}, {each: _size(each) for each in form.constants()}
    starts = {
        key: int(start)
        for group in sizes
        for key, start in zip(group, np.cumsum([0, *group.values()]), strict=False)
    }
    at_point = ufl.Constant(_unit_interval(), (sum(sizes[0].values()),))
    constants = ufl.Coefficient(_vectors(sum(sizes[1].values())))

    def replace(leaf: classes.Expr, terminal: classes.Terminal, order: int) -> classes.Expr:
        if isinstance(terminal, classes.Argument):
            argument = ufl.Argument(space, terminal.number())
            own = [derivatives.index(each) for each in derivatives_of_order(tdim, order)]
            # A symmetric tensor has more reference components than it reads.
            every = np.arange(_size(leaf) // len(own)) % components
            entries = [argument[int(c) * len(derivatives) + i] for c in every for i in own]
        elif isinstance(terminal, classes.Constant):
            entries = [constants[starts[terminal] + i] for i in range(_size(leaf))]
        else:
            start = starts[as_input(leaf, terminal, order)]
            entries = [at_point[start + i] for i in range(_size(leaf))]
            if isinstance(terminal, GEOMETRY):
                entries = [ufl.real(entry) for entry in entries]
        return _shaped(entries, leaf.ufl_shape)

    integrand = map_expr_dag(_Leaves(replace), integrand)
    measure = ufl.dx(domain=_unit_interval(), degree=0)
    return Pointwise(integrand * measure, inputs, derivatives)
