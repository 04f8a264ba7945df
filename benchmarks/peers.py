"""PETSc's own solvers, each set up as well as we know how for these problems."""

import itertools

from mpi4py import MPI  # noqa: F401

import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import interpolation_matrix
from petsc4py import PETSc

from cases import RTOL

_AMD, _METIS = 0, 5
_SOR, _CHEBYSHEV = ("richardson", "sor", 1), ("chebyshev", "jacobi", 2)
# The smoother and the coarse solver of each multigrid from degree p to 1.
_P_MULTIGRIDS = {
    "pcmg": (_SOR, "mumps"),
    "pcmg+amg": (_SOR, "boomeramg"),
    "chebyshev": (_CHEBYSHEV, "mumps"),
}
_PACKAGES = {"boomeramg": "hypre", "pcmg+amg": "hypre", "cholmod": "cholmod"}


def _preconditioner(name, dim, symmetric):
    if name == "mumps":
        kind = {"pc_type": "cholesky" if symmetric else "lu", "pc_factor_mat_solver_type": name}
        return kind | {"mat_mumps_icntl_7": _AMD if dim == 2 else _METIS}
    if name == "cholmod":
        return {"pc_type": "cholesky", "pc_factor_mat_solver_type": name}
    if name == "gamg":
        return {"pc_type": name}
    if name == "boomeramg":
        return {
            "pc_type": "hypre",
            "pc_hypre_boomeramg_coarsen_type": "HMIS",
            "pc_hypre_boomeramg_interp_type": "ext+i",
            "pc_hypre_boomeramg_P_max": 4,
            "pc_hypre_boomeramg_strong_threshold": 0.25 if dim == 2 else 0.5,
        }
    (ksp_type, pc_type, steps), coarse = _P_MULTIGRIDS[name]
    coarse_options = {"ksp_type": "preonly"} | _preconditioner(coarse, dim, symmetric)
    return {
        "pc_mg_galerkin": "both",
        "mg_levels_ksp_type": ksp_type,
        "mg_levels_ksp_max_it": steps,
        "mg_levels_pc_type": pc_type,
    } | {f"mg_coarse_{option}": value for option, value in coarse_options.items()}


def _krylov(name, definite):
    if name in ("mumps", "cholmod"):
        return {"ksp_type": "preonly"}
    method = {"ksp_type": "cg"} if definite else {"ksp_type": "gmres", "ksp_gmres_restart": 100}
    return method | {"ksp_rtol": RTOL, "ksp_norm_type": "unpreconditioned", "ksp_max_it": 1000}


def is_available(name):
    return name not in _PACKAGES or PETSc.Sys.hasExternalPackage(_PACKAGES[name])


def suited_to(workload, V):
    """The peers that might be the fastest. Those that cannot be stopped come first."""
    cheap_factors = workload.definite and (V.mesh.geometry.dim == 2 or workload.solves > 1)
    multigrids = ["gamg"] if V.dofmap.bs > 1 else ["pcmg+amg", "boomeramg"]
    names = ["mumps", *["cholmod"] * cheap_factors, "pcmg", *multigrids]
    return [n for n in names if is_available(n) and (workload.degree > 1 or "pcmg" not in n)]


def _rigid_body_modes(V):
    x, dim = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local], V.dofmap.bs
    modes = [np.broadcast_to(axis, (len(x), dim)) for axis in np.eye(dim)]
    for i, j in itertools.combinations(range(dim), 2):
        modes.append(np.outer(x[:, i], np.eye(dim)[j]) - np.outer(x[:, j], np.eye(dim)[i]))
    basis = np.linalg.qr(np.column_stack([mode.ravel() for mode in modes]))[0]
    vectors = [PETSc.Vec().createWithArray(column.copy(), bsize=dim) for column in basis.T]
    return PETSc.NullSpace().create(vectors=vectors)


def _prolongation(V, condition):
    linears = fem.functionspace(V.mesh, ("Lagrange", 1, V.value_shape))
    whole = interpolation_matrix(linears, V)
    whole.assemble()
    if condition is None:
        return whole
    whole.chop(1e-12)
    free = np.delete(
        np.arange(whole.size[1], dtype=PETSc.IntType), condition(linears).dof_indices()[0]
    )
    return whole.createSubMatrix(whole.getOwnershipIS()[0], PETSc.IS().createGeneral(free))


def create_solver(name, A, V, definite=True, condition=None):
    """A KSP for the matrix `A` of the space `V`.

    `condition` makes the Dirichlet condition on a space. The coarse level then leaves its dofs out.
    """
    ksp = PETSc.KSP().create(A.comm)
    ksp.setOptionsPrefix(f"{name.replace('+', '_')}_")
    if definite:
        A.setOption(PETSc.Mat.Option.SPD, True)
    if name == "gamg" and V.dofmap.bs > 1:
        A.setNearNullSpace(_rigid_body_modes(V))
    ksp.setOperators(A)
    if name in _P_MULTIGRIDS:
        pc, prolongation = ksp.getPC(), _prolongation(V, condition)
        pc.setType("mg")
        pc.setMGLevels(2)
        pc.setMGInterpolation(1, prolongation)
        prolongation.destroy()
    options = _preconditioner(name, V.mesh.topology.dim, definite or A.isSymmetric(1e-9))
    database = PETSc.Options(ksp.getOptionsPrefix())
    for option, value in (_krylov(name, definite) | options).items():
        # PETSC_OPTIONS may tune a peer further.
        if option not in database:
            database[option] = value
    ksp.setFromOptions()
    return ksp
