"""The cell integrals of a bilinear form, split into basis functions and pointwise factors.

FFCx's kernels add one outer product for each pair of derivatives at each quadrature point. Here it
only evaluates the factors, and a dense product does the rest with a third to a sixth of the work.
The quadrature rules are those that FFCx takes, so the matrices agree to round-off.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import IntegralType
from numpy.typing import NDArray
from ufl import algorithms, classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from dolfinx_hp2l.assembly.form_kernels import SCALAR, FormKernels, Integral
from dolfinx_hp2l.kernels.quadrature import add_products, tiled_basis

# With fewer nodes in a cell FFCx is as fast.
_LEAST_NODES = 20
# Below this cube of the nodes times cells, the saving does not repay the analysis of the form.
_LEAST_WORK = 1e8


class _Term(NamedTuple):
    """An integrand with one quadrature rule, and the subdomains over which it is integrated."""

    factors: fem.Expression
    basis: NDArray[Any]
    weights: NDArray[np.float64]
    subdomains: list[Integral]


def pays(V: fem.FunctionSpace) -> bool:
    """Whether the split saves time on this space. All ranks agree."""
    nodes, topology = V.dofmap.list.shape[1], V.mesh.topology
    cells = topology.index_map(topology.dim).size_global / V.mesh.comm.size
    return nodes >= _LEAST_NODES and cells * nodes**3 * V.dofmap.bs**2 >= _LEAST_WORK


def _has_plain_rule(integral: ufl.Integral) -> bool:
    """Whether it has a rule of Basix's, on the cell as it is."""
    return not (
        integral.metadata().get("quadrature_rule") in ("custom", "vertex")
        or any(e.has_custom_quadrature for e in algorithms.extract_elements(integral))
        or algorithms.extract_type(integral, classes.CoordinateDerivative)
    )


def _orders(integrand: Any) -> set[int]:
    """The orders of the derivatives of the arguments."""
    orders = set()
    for parent in unique_pre_traversal(integrand):
        for operand in () if isinstance(parent, classes.Grad) else parent.ufl_operands:
            node, order = operand, 0
            while isinstance(node, classes.Grad):
                node, order = node.ufl_operands[0], order + 1
            if isinstance(node, classes.Argument):
                orders.add(order)
    return orders


def _factors(integrand: Any, V: fem.FunctionSpace, slots: list[int]) -> Any:
    """The integrand's second derivative by the slots of its arguments, on the reference cell."""
    domain, tdim, components = V.mesh.ufl_domain(), V.mesh.topology.dim, V.dofmap.bs
    inverse = ufl.JacobianInverse(domain)
    changes, variables = {classes.QuadratureWeight(domain): 1.0}, []
    for argument in algorithms.extract_arguments(integrand):
        given = ufl.variable(ufl.as_tensor([[1.0] * len(slots)] * components))
        values = [given[c, 0] for c in range(components)]
        changes[argument] = ufl.as_vector(values) if argument.ufl_shape else values[0]
        if slots[-1] > 0:
            derivatives = [given[:, slot] for slot in range(len(slots) - tdim, len(slots))]
            slopes = ufl.dot(ufl.as_tensor(derivatives).T, inverse)
            changes[classes.Grad(argument)] = slopes if argument.ufl_shape else slopes[0, :]
        variables.append(given)
    factors = apply_algebra_lowering(ufl.replace(algorithms.strip_variables(integrand), changes))
    for variable in variables:
        factors = apply_derivatives(ufl.diff(factors, variable))
    return algorithms.strip_variables(factors)


def _term(
    integral: ufl.Integral, V: fem.FunctionSpace, subdomains: list[Integral], jit_options: Any
) -> _Term:
    metadata, mesh = integral.metadata(), V.mesh
    degree = metadata.get("quadrature_degree", -1)
    if degree < 0:
        degree = int(np.max(metadata["estimated_polynomial_degree"]))
    rule = basix.quadrature.string_to_type(metadata.get("quadrature_rule", "default"))
    points, weights = basix.make_quadrature(mesh.basix_cell(), degree, rule)
    orders = _orders(integral.integrand())
    slots = [slot for slot in range(mesh.topology.dim + 1) if min(slot, 1) in orders]
    table = V.element.basix_element.tabulate(1, points)[slots, :, :, 0].swapaxes(0, 1)
    factors = fem.Expression(
        _factors(integral.integrand(), V, slots), points, mesh.comm, None, jit_options, SCALAR.type
    )
    return _Term(factors, tiled_basis(table, SCALAR), np.asarray(weights), subdomains)


class QuadratureForm:
    """Gives the same element matrices as the `FormKernels` of a form."""

    def __init__(self, kernels: FormKernels, V: fem.FunctionSpace, terms: list[_Term]) -> None:
        rest = [integral for integral in kernels.integrals if integral.kind != IntegralType.cell]
        self._rest, self._mesh, self._terms = replace(kernels, integrals=rest), V.mesh, terms
        self.shape = kernels.shape

    @classmethod
    def split(
        cls, a: ufl.Form, kernels: FormKernels, V: fem.FunctionSpace, jit_options: Any
    ) -> "QuadratureForm | None":
        """The split form, or None if `a`, compiled as `kernels`, has no such split. Collective."""
        on_cells = a.integrals_by_type("cell")
        if not on_cells or len(V.value_shape) > 1 or not all(map(_has_plain_rule, on_cells)):
            return None
        groups = algorithms.compute_form_data(
            ufl.Form(on_cells),
            do_apply_integral_scaling=True,
            do_append_everywhere_integrals=False,
            complex_mode=SCALAR.kind == "c",
        ).integral_data
        integrals = [(each, group.subdomain_id) for group in groups for each in group.integrals]
        if any(_orders(each.integrand()) not in ({0}, {1}, {0, 1}) for each, _ in integrals):
            return None
        named = {each.id: each for each in kernels.integrals if each.kind == IntegralType.cell}
        try:
            terms = [
                _term(each, V, [named[-1 if id == "otherwise" else id] for id in ids], jit_options)
                for each, ids in integrals
            ]
        except Exception:  # The form has compiled, so a limit of expressions must not stop it.
            return None
        return cls(kernels, V, terms)

    def on_cells(self, cells: NDArray[np.int32]) -> NDArray[Any]:
        """For each of some ascending cells, its matrix."""
        tensors = self._rest.on_cells(cells)
        for term in self._terms:
            for subdomain in term.subdomains:
                part, rows = subdomain.within(cells)
                if len(rows):
                    factors = term.factors.eval(self._mesh, part.cells.ravel())
                    add_products(term.basis, term.weights, factors, rows, tensors)
        return tensors
