"""Eigenvalues, goals and strong singularities: dofs, and estimates against true errors.

python benchmarks/adaptive_quantities.py
"""

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_hp2l as hp2l
from adaptive import COMM, header, say, span
from adaptive_problems import (
    L_TORSION,
    PATCH_MEAN,
    checkerboard,
    checkered,
    convection,
    l_shape,
    patch_mean,
    slit,
    torsion,
)


def membrane(V, tags):
    a, _, bcs = torsion(V, tags)
    return a, ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx, bcs


def steps_of(*arguments, **options):
    return list(hp2l.adaptive_steps(*arguments, verbose=False, **options))


def eigenvalues():
    header("domain", "dofs", "error of the first eigenvalue", "its estimate")
    for name, domain, exact in (("L", l_shape, 9.639723844021941), ("slit", slit, 8.3713297112)):
        last = steps_of(domain(COMM), membrane, 2.5e-5, problem=hp2l.HpEigenproblem)[-1]
        errors = last.eigenvalues[0] - exact, last.estimate.total**2
        say(name, f"{last.space.num_dofs:,}", *(f"{error:.1e}" for error in errors))


def lasting(steps, values, exact, error):
    """The dofs from which on every step has this relative error; it changes sign on the way."""
    last = np.flatnonzero(np.abs(np.array(values) / exact - 1) > error).max(initial=-1)
    return f"{steps[last + 1].space.num_dofs:,}" if last + 1 < len(steps) else "more"


def goals():
    header("goal", "estimate / error", "error", "dofs with goal=", "dofs without")
    square = mesh.create_unit_square(COMM, 4, 4)
    for name, domain, define, goal, exact in [
        ("torsion of the L", l_shape(COMM), torsion, lambda u, tags: u * ufl.dx, L_TORSION),
        ("mean under convection", square, convection, patch_mean, PATCH_MEAN),
    ]:
        steps = steps_of(domain, define, 0, 2000, goal=goal)
        errors = np.array([step.goal - exact for step in steps])
        # Where the error changes sign it is small by chance.
        steady = errors * np.append(errors[0], errors[:-1]) > 0
        ratios = np.abs([step.estimate.total for step in steps] / errors)[steady]
        others = steps_of(domain, define, 0, 9000)
        values = [COMM.allreduce(fem.assemble_scalar(fem.form(goal(s.u, {})))) for s in others]
        for error in (1e-4, 1e-5, 1e-6):
            ours = lasting(steps, [step.goal for step in steps], exact, error)
            say(name, span(ratios), f"{error:.0e}", ours, lasting(others, values, exact, error))


def checkerboards():
    header("contrast", "rtol", "dofs", "estimate / error")
    for contrast, rtol in ((10, 1e-3), (1e2, 1e-2), (1e3, 0.1), (1e4, 0.3)):
        domain = mesh.create_unit_square(COMM, 2, 2)
        last = steps_of(domain, checkerboard, rtol, tags=checkered(domain, contrast))[-1]
        ratio = last.estimate.total / np.sqrt(last.estimate.norm**2 - np.sqrt(contrast))
        say(f"{contrast:g}", f"{rtol:g}", f"{last.space.num_dofs:,}", f"{ratio:.2f}")


if __name__ == "__main__":
    eigenvalues()
    goals()
    checkerboards()
