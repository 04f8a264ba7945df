"""NGSolve's h-adaptive loop at degree 4, as its tutorial has it; adaptive_time.py runs this.

    python benchmarks/adaptive_ngsolve.py corner|fichera ERROR ENERGY

It estimates by recovering the flux in H(div), and bisects the cells with a quarter of the greatest
squared indicator. It stops at the true relative error, whose measurement is not timed, and prints
the dofs, that error and the seconds of the faster of two solvers.
"""

import json
import math
import sys
import time

import ngsolve as ng
from netgen import occ

DEGREE = 4


def corner():
    face = occ.MoveTo(-1, -1).Rectangle(2, 2).Face() - occ.MoveTo(0, -1).Rectangle(1, 1).Face()
    # The angle jumps in the middle of the missing quadrant.
    angle = ng.atan2(-ng.x - ng.y, ng.y - ng.x) + 3 * math.pi / 4
    exact = (ng.x**2 + ng.y**2) ** (1 / 3) * ng.sin(2 / 3 * angle)
    return ng.Mesh(occ.OCCGeometry(face, dim=2).GenerateMesh(maxh=2)), exact, 0


def fichera():
    body = occ.Box((-1, -1, -1), (1, 1, 1)) - occ.Box((0, 0, 0), (1, 1, 1))
    return ng.Mesh(occ.OCCGeometry(body).GenerateMesh(maxh=2)), None, 1


def true_error(u, exact, energy):
    mesh = u.space.mesh
    if exact is None:
        return math.sqrt(1 - ng.Integrate(u, mesh, order=DEGREE) / energy)
    gradient = ng.CF((exact.Diff(ng.x), exact.Diff(ng.y)))
    return math.sqrt(ng.Integrate((ng.grad(u) - gradient) ** 2, mesh, order=20) / energy)


def solve(mesh, exact, load, iterative):
    space = ng.H1(mesh, order=DEGREE, dirichlet=".*")
    trial, test = space.TnT()
    a = ng.BilinearForm(ng.grad(trial) * ng.grad(test) * ng.dx, symmetric=True, condense=True)
    bddc = ng.Preconditioner(a, "bddc") if iterative else None
    a.Assemble()
    f = ng.LinearForm(space)
    if load:
        f += load * test * ng.dx
    f.Assemble()
    u = ng.GridFunction(space)
    if exact is not None:
        u.Set(exact, ng.BND)
    if iterative:
        inverse = ng.solvers.CGSolver(a.mat, bddc.mat, tol=1e-8 if exact else 1e-4, maxiter=500)
    else:
        inverse = a.mat.Inverse(space.FreeDofs(True), inverse="sparsecholesky")
    residual = f.vec.CreateVector()
    residual.data = f.vec - a.mat * u.vec + a.harmonic_extension_trans * f.vec
    u.vec.data += inverse * residual
    u.vec.data += a.harmonic_extension * u.vec + a.inner_solve * f.vec
    return u


def adapt(problem, error, energy, iterative):
    mesh, exact, load = problem()
    seconds = 0
    while True:
        start = time.process_time()
        u = solve(mesh, exact, load, iterative)
        flux = ng.GridFunction(ng.HDiv(mesh, order=DEGREE - 1))
        flux.Set(ng.grad(u))
        squares = ng.Integrate((ng.grad(u) - flux) ** 2, mesh, order=2 * DEGREE, element_wise=True)
        seconds += time.process_time() - start
        if (reached := true_error(u, exact, energy)) <= error:
            return {"dofs": u.space.ndof, "error": reached, "seconds": seconds}
        start = time.process_time()
        mesh.SetRefinementFlags(list(squares.NumPy() > 0.25 * squares.NumPy().max()))
        mesh.Refine()
        seconds += time.process_time() - start


if __name__ == "__main__":
    ng.SetNumThreads(1)
    name, error, energy = sys.argv[1], *map(float, sys.argv[2:])
    problem = {"corner": corner, "fichera": fichera}[name]
    runs = [adapt(problem, error, energy, iterative) for iterative in (False, True)]
    print(json.dumps(min(runs, key=lambda run: run["seconds"])))
