"""The process that times NGSolve's condensed BDDC for assembly.py, on a mesh saved by DOLFINx."""

import json
import sys
import time

import numpy as np

try:
    import netgen.meshing
    import ngsolve
    from ngsolve.krylovspace import CGSolver
except ModuleNotFoundError:
    ngsolve = None


def load_mesh(path):
    arrays = np.load(path)
    mesh = netgen.meshing.Mesh(dim=3)
    mesh.AddPoints(arrays["points"])
    hexahedra = arrays["cells"].shape[1] == 8
    for name, dim in (("cells", 3), ("fixed", 2)):
        # Netgen goes round a quadrilateral, where DOLFINx goes along its axes.
        nodes = arrays[name][:, [0, 1, 3, 2, 4, 5, 7, 6][: 2**dim]] if hexahedra else arrays[name]
        region = mesh.AddRegion(name, dim=dim)
        mesh.AddElements(dim=dim, index=region, data=np.ascontiguousarray(nodes, np.int32), base=0)
    return ngsolve.Mesh(mesh)


def solve(mesh, equation, degree):
    start = time.process_time()
    scalar = equation == "diffusion"
    space = (ngsolve.H1 if scalar else ngsolve.VectorH1)(mesh, order=degree, dirichlet="fixed")
    u, v = space.TnT()
    if scalar:
        integrand = ngsolve.grad(u) * ngsolve.grad(v)
    else:
        strains = [ngsolve.Sym(ngsolve.Grad(each)) for each in (u, v)]
        integrand = 2 * ngsolve.InnerProduct(*strains)
        integrand += 1.5 * ngsolve.Trace(strains[0]) * ngsolve.Trace(strains[1])
    # Its default rule on tetrahedra is exact only for a constant coefficient.
    exact = ngsolve.dx(bonus_intorder=int(len(mesh[ngsolve.ElementId(0)].vertices) == 4))
    form = ((1 + ngsolve.x) * integrand).Compile() * exact
    a = ngsolve.BilinearForm(form, condense=True, symmetric=True)
    bddc = ngsolve.Preconditioner(a, "bddc", inverse="sparsecholesky")
    a.Assemble()
    f = ngsolve.LinearForm((v if scalar else v[2]) * ngsolve.dx).Assemble()
    f.vec.data += a.harmonic_extension_trans * f.vec
    cg = CGSolver(a.mat, bddc.mat, tol=1e-10, maxiter=1000)
    uh = ngsolve.GridFunction(space)
    uh.vec.data = cg * f.vec
    uh.vec.data += a.harmonic_extension * uh.vec
    uh.vec.data += a.inner_solve * f.vec
    return {
        "seconds": time.process_time() - start,
        "iterations": cg.iterations - 1,  # It counts the initial residual.
        "integral": ngsolve.Integrate(uh if scalar else uh[2], mesh, order=degree + 2),
    }


def main(path, equation, degree, repeats):
    ngsolve.SetNumThreads(1)
    ngsolve.SetHeapSize(200_000_000)
    mesh = load_mesh(path)
    runs = [solve(mesh, equation, int(degree)) for _ in range(int(repeats))]
    return min(runs, key=lambda run: run["seconds"])


if __name__ == "__main__":
    print(json.dumps(ngsolve and main(*sys.argv[1:])))
