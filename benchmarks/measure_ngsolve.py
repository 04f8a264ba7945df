"""The process that times NGSolve's condensed BDDC for speed.py, on a mesh saved by DOLFINx."""

import json
import sys
import time

import netgen.meshing
import ngsolve
import numpy as np
from ngsolve.krylovspace import CGSolver

from cases import RTOL, Case, conductivity
from process_memory import touch_memory


def load_mesh(path, dim):
    arrays = np.load(path)
    mesh = netgen.meshing.Mesh(dim=dim)
    mesh.AddPoints(arrays["points"])
    for name, entity_dim in (("cells", dim), ("boundary", dim - 1)):
        region = mesh.AddRegion(name, dim=entity_dim)
        mesh.AddElements(dim=entity_dim, index=region, data=arrays[name].astype(np.int32), base=0)
    return ngsolve.Mesh(mesh)


def solve(case, mesh):
    touch_memory()
    start = time.perf_counter()
    space = ngsolve.H1(mesh, order=case.degree, dirichlet="boundary")
    u, v = space.TnT()
    integrand = ngsolve.grad(u) * ngsolve.grad(v)
    if case.unstructured:
        # Two more than the default is degree 2p, as in the DOLFINx form.
        k = conductivity(ngsolve, ngsolve.x, ngsolve.y)
        form = (k * integrand).Compile() * ngsolve.dx(bonus_intorder=2)
    else:
        form = integrand * ngsolve.dx
    a = ngsolve.BilinearForm(form, condense=True, symmetric=True)
    bddc = ngsolve.Preconditioner(a, "bddc", inverse="sparsecholesky")
    a.Assemble()
    f = ngsolve.LinearForm(v * ngsolve.dx).Assemble()
    f.vec.data += a.harmonic_extension_trans * f.vec
    cg = CGSolver(a.mat, bddc.mat, tol=RTOL, maxiter=1000)
    uh = ngsolve.GridFunction(space)
    uh.vec.data = cg * f.vec
    uh.vec.data += a.harmonic_extension * uh.vec
    uh.vec.data += a.inner_solve * f.vec
    return {
        "seconds": time.perf_counter() - start,
        "iterations": cg.iterations - 1,  # It counts the initial residual.
        "integral": ngsolve.Integrate(uh, mesh, order=case.degree),
    }


def main(case, mesh_file, repeats):
    case = Case(**case)
    ngsolve.SetNumThreads(1)
    ngsolve.SetHeapSize(100_000_000)
    mesh = load_mesh(mesh_file, case.dim)
    for _ in range(repeats):
        print(json.dumps({"name": "ngsolve", **solve(case, mesh)}), flush=True)


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
