"""Problems with several fields: the one line, beside MUMPS and a fieldsplit set up by hand.

    python benchmarks/fields.py                     # the 2D cases
    python benchmarks/fields.py --cases 3d          # the 3D cases; MUMPS takes minutes
    python benchmarks/fields.py --cases 3d --scale 2 --solvers attach    # a million dofs

Times are CPU seconds on one rank for `attach`, if it is called, and `problem.solve()`, which
includes assembly. Forms and kernels are compiled before, on a tiny mesh.
"""

import argparse
import sys
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

import dolfinx_hp2l as hp2l

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import fields_cases as cases

COMM = MPI.COMM_WORLD
# By name: the cells a side, the function that makes the case, and its arguments.
CASES = {
    "2d-stokes-p2": (105, cases.flow, {}),
    "2d-stokes-p3": (68, cases.flow, {"degree": 3}),
    "2d-stokes-enclosed-contrast": (105, cases.flow, {"boundary": "enclosed", "contrast": 1e4}),
    "2d-navier-stokes-step": (105, cases.flow, {"inertia": 1e4, "wind": 100}),
    "2d-oseen": (105, cases.flow, {"wind": 100}),
    "2d-rubber": (105, cases.flow, {"compliance": 1e-4}),
    "2d-thermoelasticity": (105, cases.thermoelasticity, {}),
    "2d-reaction-diffusion": (75, cases.reaction_diffusion, {}),
    "2d-cahn-hilliard": (112, cases.cahn_hilliard, {}),
    "2d-plate": (77, cases.plate, {"thickness": 0.01}),
    "3d-stokes-p2": (17, cases.flow, {"boundary": "enclosed"}),
    "3d-stokes-p3": (11, cases.flow, {"boundary": "enclosed", "degree": 3}),
    "3d-thermoelasticity": (17, cases.thermoelasticity, {}),
}


def rigid_motions(V, dofs):
    """On the rows of a fieldsplit, which has `dofs` in ascending order."""
    x, motions = V.tabulate_dof_coordinates(), []
    for axis in np.eye(3):
        motions += [np.tile(axis, (len(x), 1)), np.cross(axis, x)]
    columns = np.array([each[:, : V.dofmap.bs].ravel()[np.argsort(dofs)] for each in motions])
    basis = np.linalg.qr(columns[columns.any(axis=1)].T)[0].T.copy()
    return PETSc.NullSpace().create(vectors=[PETSc.Vec().createWithArray(row) for row in basis])


def by_hand(case, build):
    """FGMRES with a block triangular fieldsplit: GAMG for the vector, and for the scalar
    BoomerAMG, or the mass matrix over the viscosity if it is a pressure."""
    options = {"ksp_type": "fgmres", "ksp_rtol": 1e-10, "ksp_gmres_restart": 200}
    options |= {"ksp_max_it": 400, "pc_type": "fieldsplit", "pc_fieldsplit_type": "schur"}
    options |= {"pc_fieldsplit_schur_fact_type": "upper", "pc_fieldsplit_schur_precondition": "a11"}
    problem, W = case.problem(options), case.spaces.W
    pc = problem.solver.getPC()
    spaces, dofs = zip(*(W.sub(i).collapse() for i in range(2)), strict=True)
    dofs = [np.ravel(each) for each in dofs]
    sets = [PETSc.IS().createGeneral(np.sort(each)) for each in dofs]
    sets[0].setBlockSize(spaces[0].dofmap.bs)
    sets[0].compose("nearnullspace", rigid_motions(spaces[0], dofs[0]))
    pc.setFieldSplitIS(("0", sets[0]), ("1", sets[1]))
    inner = {"0_ksp_type": "preonly", "1_ksp_type": "preonly", "0_pc_type": "gamg"}
    inner["1_pc_type"] = "hypre"
    if build is cases.flow:
        p, q = ufl.TrialFunction(spaces[1]), ufl.TestFunction(spaces[1])
        x, c = ufl.SpatialCoordinate(W.mesh), case.constants
        viscosity = c[0] * ufl.exp(c[1] * ufl.sin(5 * x[0]) * ufl.sin(5 * x[1]))
        mass = assemble_matrix(fem.form(-p * q / (2 * viscosity) * ufl.dx(degree=4)))
        mass.assemble()
        order = PETSc.IS().createGeneral(np.argsort(dofs[1]).astype(PETSc.IntType))
        pc.setFieldSplitSchurPreType(
            PETSc.PC.FieldSplitSchurPreType.USER, mass.permute(order, order)
        )
        inner["1_pc_type"] = "ilu"
    database = PETSc.Options(problem.solver.getOptionsPrefix() + "fieldsplit_")
    for name, value in inner.items():
        database[name] = value
    return problem


def measure(name, solver, cells):
    """The case, its solution, the seconds and the iterations."""
    _, build, arguments = CASES[name]
    shape = [cells] * int(name[0])
    domain = (mesh.create_unit_square if name[0] == "2" else mesh.create_unit_cube)(COMM, *shape)
    case = build(domain, **arguments)
    if solver == "fieldsplit":
        problem = by_hand(case, build)
    else:
        singular = {} if case.floating is None else {"mat_mumps_icntl_24": 1}
        problem = case.problem(cases.MUMPS | {"mat_mumps_icntl_14": 30} | singular)
    start = time.process_time()
    if solver == "attach":
        hp2l.attach(problem)
    solution = problem.solve()
    seconds = time.process_time() - start
    return case, solution, seconds, problem.solver.getIterationNumber()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", nargs="+", default=["2d"], help="the starts of their names")
    parser.add_argument("--solvers", nargs="+", default=["mumps", "fieldsplit", "attach"])
    parser.add_argument("--scale", type=float, default=1, help="a factor on the cells a side")
    arguments = parser.parse_args()
    PETSc.Options()["options_left"] = 0
    print("Seconds (iterations), and the error of the worst field against the first solver\n")
    print(f"| case | dofs | {' | '.join(arguments.solvers)} | speed-up over the first |")
    print("|---" * (3 + len(arguments.solvers)) + "|")
    for name in (name for name in CASES if name.startswith(tuple(arguments.cases))):
        cells, build, _ = CASES[name]
        row, times, reference = [], [], None
        for solver in arguments.solvers:
            if solver == "fieldsplit" and build not in (cases.flow, cases.thermoelasticity):
                row.append("")
                continue
            measure(name, solver, 7 if solver == "attach" else 3)
            case, solution, seconds, iterations = measure(
                name, solver, round(cells * arguments.scale)
            )
            error = f" {case.error(solution, reference):.0e}" if reference else ""
            reference = reference or case.values(solution)
            row.append(f"{seconds:.2f} ({iterations}){error}")
            times.append(seconds)
        dofs = sum(map(len, reference))
        print(f"| {name} | {dofs:,} | {' | '.join(row)} | {times[0] / times[-1]:.1f} |", flush=True)


if __name__ == "__main__":
    main()
