"""The time to a tolerance, beside NGSolve's h-adaptive loop at degree 4 if that is installed.

    python benchmarks/adaptive_time.py

The seconds are CPU time on one core, for the better of two runs after one that compiles the forms.
The errors are true ones, relative and in the energy norm.
"""

import importlib.util
import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import dolfinx_hp2l as hp2l
from adaptive import COMM, header, say
from adaptive_problems import PROBLEMS, torsion

# The squared energy norms of the solutions. The second was computed with NGSolve.
CORNER_ENERGY, FICHERA_ENERGY = 1.836226661875, 0.39797


def ours(name, define, rtol):
    times = []
    for _ in range(3):
        domain, start = PROBLEMS[name].mesh(COMM), time.process_time()
        result = hp2l.adapt(domain, define, rtol, verbose=False)
        times.append(time.process_time() - start)
    if name == "corner":
        error = PROBLEMS[name].errors(result.u)[0]
    else:
        error = np.sqrt(1 - result.estimate.norm**2 / FICHERA_ENERGY)
    return {"dofs": result.space.num_dofs, "error": error, "seconds": min(times[1:])}


def ngsolve(name, rtol, energy):
    script = Path(__file__).with_name("adaptive_ngsolve.py")
    output = subprocess.check_output([sys.executable, script, name, str(rtol), str(energy)])
    return json.loads(output.splitlines()[-1])


if __name__ == "__main__":
    header("problem", "rtol", "loop", "dofs", "error", "seconds")
    for name, define, rtol, energy in [
        ("corner", PROBLEMS["corner"].define, 1e-6, CORNER_ENERGY),
        ("fichera", torsion, 2e-2, FICHERA_ENERGY),
    ]:
        runs = {"adapt": ours(name, define, rtol)}
        if importlib.util.find_spec("ngsolve"):
            runs["NGSolve"] = ngsolve(name, rtol, energy)
        for loop, run in runs.items():
            numbers = f"{run['dofs']:,}", f"{run['error']:.1e}", f"{run['seconds']:.2f}"
            say(name, f"{rtol:.0e}", loop, *numbers)
