"""The user's forms and boundary conditions, one set for each degree."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Self

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import NDArray

from dolfinx_hp2l.assembly.form_kernels import FormKernels
from dolfinx_hp2l.compat.forms import SCALAR, applies_to
from dolfinx_hp2l.compat.meshes import belongs_to
from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.meshes.tags import Tag, Tags, checked_tags
from dolfinx_hp2l.parallel.ghosts import combine
from dolfinx_hp2l.spaces.hp_space import HpSpace, copy_values

# Two forms, or a form and its unknown, and the Dirichlet conditions.
Posed = tuple[ufl.Form, ufl.BaseForm | fem.Function, Sequence[fem.DirichletBC] | None]
Define = Callable[[fem.FunctionSpace, dict[str, Tag]], Posed]
CompilerOptions = Mapping[str, object]

_MEASURES = {
    "cell": "dx",
    "exterior_facet": "ds",
    "interior_facet": "dS",
    "vertex": "dP",
    "ridge": "dr",
}
_USE_THE_ARGUMENTS = (
    "Inside define(V, tags), build everything from V, V.mesh and tags. Pass a Function of the "
    'first mesh as tags={"k": k}, and use tags["k"].'
)


class Forms(NamedTuple):
    """A problem on the space `V` of one degree. Its forms may read a Function `state` on `V`."""

    V: fem.FunctionSpace
    a: ufl.Form
    L: ufl.Form
    bcs: list[fem.DirichletBC]
    state: fem.Function | None = None


def _check_measures(name: str, form: ufl.Form, mesh: Mesh) -> None:
    for kind in {integral.integral_type() for integral in form.integrals()}:
        if kind not in _MEASURES:
            raise NotImplementedError(
                f"{name} has an integral of type {kind!r}. Use only dx, ds, dS, dP and dr."
            )
    for kind, measure in _MEASURES.items():
        integrals = form.integrals_by_type(kind)
        data = [each.subdomain_data() for each in integrals if each.subdomain_data() is not None]
        ids = [each.subdomain_id() for each in integrals if each.subdomain_id() != "everywhere"]
        if ids and not data:
            raise ValueError(
                f"{name} integrates over {measure}({ids[0]}), which has no subdomain_data and "
                f'is empty. Use ufl.Measure("{measure}", domain=V.mesh, subdomain_data=tags[...]).'
            )
        if any(each is not data[0] for each in data):
            raise NotImplementedError(f"{name} uses two sets of tags for {measure}. Merge them.")
        if ids and isinstance(data[0], MeshTags):
            if not belongs_to(data[0], mesh):
                raise ValueError(
                    f"The tags of {measure} in {name} belong to another mesh. Pass them as "
                    f"tags={{...}}. {_USE_THE_ARGUMENTS}"
                )
            tdim = mesh.topology.dim
            if data[0].dim != {"dx": tdim, "dP": 0, "dr": tdim - 2}.get(measure, tdim - 1):
                raise ValueError(f"{name} uses tags of dimension {data[0].dim} for {measure}.")


def checked_form(name: str, form: object, rank: int, V: fem.FunctionSpace) -> ufl.Form:
    """A form of this rank on `V`, or an error that says what is wrong with it."""
    zero = isinstance(form, ufl.ZeroBaseForm) or (isinstance(form, ufl.Form) and form.empty())
    if zero and rank == 1:
        return ufl.Form([])
    if not isinstance(form, ufl.Form):
        raise TypeError(
            f"{name} must be one UFL form, not a {type(form).__name__}. Block systems and forms "
            "compiled with fem.form are not supported."
        )
    domains = [each.ufl_domain() for each in form.integrals()]
    for integral in form.integrals():
        domains += ufl.domain.extract_domains(integral.integrand())
    domains += [constant.ufl_domain() for constant in form.constants()]
    if any(domain is not V.mesh.ufl_domain() for domain in domains):
        raise ValueError(
            f"{name} uses a Function, Constant, coordinate or measure of another mesh; submeshes "
            f"are not supported. {_USE_THE_ARGUMENTS}"
        )
    arguments = form.arguments()
    if len(arguments) != rank or any(each.ufl_function_space() != V for each in arguments):
        expected = ("u alone", "TestFunction(V) alone", "TrialFunction(V) and TestFunction(V)")
        raise ValueError(f"{name} must be a form in {expected[rank]}. {_USE_THE_ARGUMENTS}")
    for data in (*form.coefficients(), *form.constants()):
        if getattr(data, "dtype", None) != SCALAR:
            raise TypeError(
                f"The Functions and Constants in {name} must be DOLFINx's, of {SCALAR}."
            )
    _check_measures(name, form, V.mesh)
    return form


def with_quadrature(form: ufl.Form, V: fem.FunctionSpace, nonlinear: bool = False) -> ufl.Form:
    """The form with quadrature degrees that suit the degree of `V`.

    A fixed one at which a stiffness matrix would be singular is raised. UFL's own guess is
    replaced where it is many times too high: in nonlinear forms, and on cells of high order.
    """
    degree = V.ufl_element().degree
    geometry = V.mesh.ufl_domain().ufl_coordinate_element().degree
    integrals = []
    for integral in form.integrals():
        metadata = integral.metadata()
        given = chosen = metadata.get("quadrature_degree", -1)
        if 0 <= given < 2 * degree - 2:
            chosen = 2 * degree
        elif given < 0 and (nonlinear or geometry > 2):
            chosen = 2 * degree + geometry + 1
        if chosen != given and metadata.get("quadrature_rule", "default") == "default":
            integral = integral.reconstruct(metadata={**metadata, "quadrature_degree": chosen})
        integrals.append(integral)
    changed = any(new is not old for new, old in zip(integrals, form.integrals(), strict=True))
    return ufl.Form(integrals) if changed else form


class Definition:
    """Calls `define`, and compiles what it returns, once for each degree that is asked for.

    All methods are collective.

    Attributes:
        returns: What `define` returns, for messages.
        has_ufl: Whether `forms` gives UFL.
        is_residual: Whether `L` is the residual of the state, rather than a load.
    """

    returns = "(a, L, bcs)"
    has_ufl, is_residual = True, False

    def __init__(
        self,
        space: HpSpace,
        define: Define,
        tags: Tags | None,
        options: Mapping[str, CompilerOptions | None],
    ) -> None:
        """`options` are as for `FormKernels.compile`."""
        if not callable(define):
            raise TypeError(f"define must be a function define(V, tags) -> {self.returns}.")
        self.space, self.options = space, options
        self.tags = checked_tags(space.mesh, tags)
        # A define that works on the first mesh may rely on these having been made elsewhere.
        topology = space.mesh.topology
        for dim in range(topology.dim + 1):
            topology.create_connectivity(dim, topology.dim)
        self._define = define
        self._forms: dict[int, Forms] = {}
        self._kernels: dict[int, tuple[FormKernels, FormKernels]] = {}
        self._state: fem.Function | None = None

    def on(self, space: HpSpace, tags: Tags) -> Self:
        """The same problem on another mesh."""
        return type(self)(space, self._define, tags, self.options)

    def _call_define(self, V: fem.FunctionSpace) -> tuple[object, object, list[fem.DirichletBC]]:
        try:
            result = self._define(V, dict(self.tags))
        except ValueError as error:
            if "Multiple domains" not in str(error):
                raise
            raise ValueError(f"define uses data of another mesh. {_USE_THE_ARGUMENTS}") from error
        if not isinstance(result, tuple | list) or len(result) != 3:
            raise TypeError(f"define must return {self.returns}; bcs may be an empty list.")
        first, second, given = result
        bcs = [given] if isinstance(given, fem.DirichletBC) else list(given or [])
        if not all(isinstance(bc, fem.DirichletBC) for bc in bcs):
            raise TypeError("bcs must be a list of results of dolfinx.fem.dirichletbc.")
        if not all(applies_to(bc, V) for bc in bcs):
            raise ValueError(f"A condition in bcs is not on V or V.sub(i). {_USE_THE_ARGUMENTS}")
        return first, second, bcs

    def _pose(self, V: fem.FunctionSpace) -> Forms:
        a, L, bcs = self._call_define(V)
        if isinstance(L, fem.Function) or (isinstance(L, ufl.Form) and len(L.arguments()) == 2):
            raise TypeError(
                "define must return (a, L, bcs) with a linear form L. For (F, u, bcs) use "
                "HpNonlinearProblem, and for (a, m, bcs) HpEigenproblem, as problem= of adapt."
            )
        a, L = checked_form("a", a, 2, V), checked_form("L", L, 1, V)
        return Forms(V, with_quadrature(a, V), with_quadrature(L, V), bcs)

    def forms(self, degree: int) -> Forms:
        """The problem on the space of this degree."""
        if degree not in self._forms:
            forms = self._forms[degree] = self._pose(self.space.uniform_space(degree))
            if self._state is not None and forms.state is not None:
                copy_values(self._state, forms.state)
        return self._forms[degree]

    def set_state(self, u: fem.Function) -> None:
        """Let the forms of every degree read `u`, which is from `HpSpace.to_function`."""
        self._state = u
        for forms in self._forms.values():
            if forms.state is not None:
                copy_values(u, forms.state)

    def compile(self, form: ufl.Form, degree: int, rank: int = 2) -> FormKernels:
        """The kernels of a form on `forms(degree).V`."""
        V = self.space.uniform_space(degree)
        return FormKernels.compile(form, V.mesh, (V.element.space_dimension,) * rank, self.options)

    def kernels(self, degree: int) -> tuple[FormKernels, FormKernels]:
        """The compiled `a` and `L`."""
        if degree not in self._kernels:
            forms = self.forms(degree)
            self._kernels[degree] = self.compile(forms.a, degree), self.compile(forms.L, degree, 1)
        return self._kernels[degree]

    def by_degree(self, space: HpSpace) -> tuple[dict[int, FormKernels], dict[int, FormKernels]]:
        """The compiled `a`, and `L`, for each degree of a space on this mesh."""
        pairs = {degree: self.kernels(degree) for degree in space.numbering.degrees_in_use}
        return {p: a for p, (a, _) in pairs.items()}, {p: L for p, (_, L) in pairs.items()}

    def has_data(self, degree: int) -> bool:
        """Whether `L` of this degree holds data of the user's."""
        return not (self.has_ufl and self.forms(degree).L.empty())

    def sampled_load(self, degree: int) -> tuple[FormKernels, basix.finite_element.FiniteElement]:
        """`L` at this degree without `a`, which takes longer to compile, and its element."""
        forms = self.forms(degree)
        if degree in self._kernels:
            return self._kernels[degree][1], forms.V.element.basix_element
        return self.compile(forms.L, degree, 1), forms.V.element.basix_element

    def dirichlet(self, space: HpSpace) -> tuple[NDArray[np.bool_], Values]:
        """Which components (columns) of which nodes (rows) are fixed, and at what values."""
        size = space.block_size
        counts_and_sums = np.zeros((space.numbering.num_local, 2, size), dtype=SCALAR)
        for degree, nodes in space.numbering.from_uniform.items():
            # Untouched zeros take no memory.
            uniform = np.zeros(len(nodes) * size, dtype=SCALAR)
            for bc in self.forms(degree).bcs:
                bc.set(uniform)
                dofs = bc.dof_indices()[0]
                dofs = dofs[nodes[dofs // size] >= 0]
                counts_and_sums[nodes[dofs // size], 0, dofs % size] = 1
                counts_and_sums[nodes[dofs // size], 1, dofs % size] = uniform[dofs]
        combine(space.mesh.comm, space.index_map, counts_and_sums, MPI.SUM)
        counts, sums = counts_and_sums[:, 0].real, counts_and_sums[:, 1]
        return counts > 0, sums / np.maximum(counts, 1)
