"""The user's forms and boundary conditions, one set for each degree."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import NDArray

from dolfinx_hp2l.assembly.form_kernels import SCALAR, FormKernels
from dolfinx_hp2l.parallel.ghosts import combine
from dolfinx_hp2l.spaces.hp_space import HpSpace

Tag = MeshTags | fem.Function
Tags = Mapping[str, Tag]
Define = Callable[[fem.FunctionSpace, dict[str, Tag]], tuple[Any, Any, Any]]

_MEASURES = {
    "cell": "dx",
    "exterior_facet": "ds",
    "interior_facet": "dS",
    "vertex": "dP",
    "ridge": "dr",
}
_USE_THE_ARGUMENTS = "Inside define(V, tags), build everything from V, V.mesh and tags."


class Forms(NamedTuple):
    """A problem on the plain space `V`."""

    V: fem.FunctionSpace
    a: ufl.Form
    L: ufl.Form
    bcs: list[fem.DirichletBC]


def checked_tags(mesh: Mesh, tags: Tags | None) -> dict[str, Tag]:
    """The user's MeshTags and Functions as a dictionary."""
    if tags is None:
        return {}
    if not isinstance(tags, Mapping) or not all(isinstance(t, Tag) for t in tags.values()):
        raise TypeError(
            'tags must be a dictionary of MeshTags and Functions, as tags={"facets": facet_tags}.'
        )
    for name, each in tags.items():
        if not (
            each.function_space.mesh is mesh
            if isinstance(each, fem.Function)
            else each.topology is mesh.topology._cpp_object
        ):
            raise ValueError(f"tags[{name!r}] belongs to another mesh.")
    return dict(tags)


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
            if data[0].topology is not mesh.topology._cpp_object:
                raise ValueError(
                    f"The tags of {measure} in {name} belong to another mesh. Pass them as "
                    f"tags={{...}}. {_USE_THE_ARGUMENTS}"
                )
            tdim = mesh.topology.dim
            if data[0].dim != {"dx": tdim, "dP": 0, "dr": tdim - 2}.get(measure, tdim - 1):
                raise ValueError(f"{name} uses tags of dimension {data[0].dim} for {measure}.")


def _checked_form(name: str, form: Any, rank: int, V: fem.FunctionSpace) -> ufl.Form:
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
        expected = "TrialFunction(V) and TestFunction(V)" if rank == 2 else "TestFunction(V) alone"
        raise ValueError(f"{name} must be a form in {expected}. {_USE_THE_ARGUMENTS}")
    for data in (*form.coefficients(), *form.constants()):
        if getattr(data, "dtype", None) != SCALAR:
            raise TypeError(
                f"The Functions and Constants in {name} must be DOLFINx's, of {SCALAR}."
            )
    _check_measures(name, form, V.mesh)
    return form


def _with_enough_quadrature(form: ufl.Form, degree: int) -> ufl.Form:
    """Raise a fixed quadrature degree at which a stiffness matrix would be singular."""
    integrals = []
    for integral in form.integrals():
        metadata = integral.metadata()
        fixed = metadata.get("quadrature_degree", -1)
        if 0 <= fixed < 2 * degree - 2 and metadata.get("quadrature_rule", "default") == "default":
            integral = integral.reconstruct(metadata={**metadata, "quadrature_degree": 2 * degree})
        integrals.append(integral)
    changed = any(new is not old for new, old in zip(integrals, form.integrals(), strict=True))
    return ufl.Form(integrals) if changed else form


class Definition:
    """Calls `define`, and compiles what it returns, once for each degree that is asked for.

    All methods are collective.
    """

    has_ufl = True

    def __init__(
        self, space: HpSpace, define: Define, tags: Tags | None, options: Mapping[str, Any]
    ) -> None:
        """`options` are as for `FormKernels.compile`."""
        if not callable(define):
            raise TypeError("define must be a function define(V, tags) that returns (a, L, bcs).")
        self.space, self.options = space, options
        self.tags = checked_tags(space.mesh, tags)
        # A define that works on the first mesh may rely on these having been made elsewhere.
        topology = space.mesh.topology
        for dim in range(topology.dim + 1):
            topology.create_connectivity(dim, topology.dim)
        self._define = define
        self._forms: dict[int, Forms] = {}
        self._kernels: dict[int, tuple[FormKernels, FormKernels]] = {}

    def forms(self, degree: int) -> Forms:
        """The problem on the plain space of this degree."""
        if degree not in self._forms:
            V = self.space.uniform_space(degree)
            result = self._define(V, dict(self.tags))
            if not isinstance(result, tuple | list) or len(result) != 3:
                raise TypeError("define must return (a, L, bcs); bcs may be an empty list.")
            a, L, bcs = result
            bcs = [bcs] if isinstance(bcs, fem.DirichletBC) else list(bcs or [])
            if not all(isinstance(bc, fem.DirichletBC) for bc in bcs):
                raise TypeError("bcs must be a list of results of dolfinx.fem.dirichletbc.")
            if not all(V._cpp_object.contains(bc.function_space) for bc in bcs):
                raise ValueError(
                    f"A condition in bcs is not on V or V.sub(i). {_USE_THE_ARGUMENTS}"
                )
            a = _with_enough_quadrature(_checked_form("a", a, 2, V), degree)
            L = _with_enough_quadrature(_checked_form("L", L, 1, V), degree)
            self._forms[degree] = Forms(V, a, L, bcs)
        return self._forms[degree]

    def kernels(self, degree: int) -> tuple[Any, Any]:
        """The compiled `a` and `L`."""
        if degree not in self._kernels:
            V, a, L, _ = self.forms(degree)
            size = V.element.space_dimension
            self._kernels[degree] = (
                FormKernels.compile(a, V.mesh, (size, size), self.options),
                FormKernels.compile(L, V.mesh, (size,), self.options),
            )
        return self._kernels[degree]

    def compile(self, build: Callable[[fem.FunctionSpace], ufl.Form], degree: int) -> Any:
        """The kernels of the bilinear form `build(V)` on the plain space of this degree."""
        V = self.space.uniform_space(degree)
        return FormKernels.compile(build(V), V.mesh, (V.element.space_dimension,) * 2, self.options)

    def sampled_load(self, degree: int) -> tuple[FormKernels, Any]:
        """`L` at this degree without `a`, which takes longer to compile, and its Basix element."""
        V, _, L, _ = self.forms(degree)
        if degree in self._kernels:
            return self._kernels[degree][1], V.element.basix_element
        shape = (V.element.space_dimension,)
        return FormKernels.compile(L, V.mesh, shape, self.options), V.element.basix_element

    def dirichlet(self, space: HpSpace) -> tuple[NDArray[np.bool_], NDArray[Any]]:
        """Which components (columns) of which nodes (rows) are fixed, and at what values."""
        size = space.block_size
        counts_and_sums = np.zeros((space.numbering.num_local, 2, size), dtype=SCALAR)
        for degree, nodes in space.numbering.from_plain.items():
            # Untouched zeros take no memory.
            plain = np.zeros(len(nodes) * size, dtype=SCALAR)
            for bc in self.forms(degree).bcs:
                bc.set(plain)
                dofs = bc.dof_indices()[0]
                dofs = dofs[nodes[dofs // size] >= 0]
                counts_and_sums[nodes[dofs // size], 0, dofs % size] = 1
                counts_and_sums[nodes[dofs // size], 1, dofs % size] = plain[dofs]
        combine(space.mesh.comm, space.index_map, counts_and_sums, MPI.SUM)
        counts, sums = counts_and_sums[:, 0].real, counts_and_sums[:, 1]
        return counts > 0, sums / np.maximum(counts, 1)
