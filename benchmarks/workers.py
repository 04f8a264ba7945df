"""Runs each measurement in a process of its own, with one thread, under a time limit."""

import json
import os
import queue
import shutil
import subprocess
import sys
import threading
import time
from dataclasses import asdict
from pathlib import Path

FOLDER = Path(__file__).parent
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# Lets MPICH's waiting ranks give way when there are more of them than cores.
GIVE_WAY = {"MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1"}
# An installed package has its bytecode; a checkout must be allowed to write it.
BYTECODE = {"PYTHONDONTWRITEBYTECODE": ""}
OWN_SOLVERS = ("matrix", "hp2l", "whole")


def _command(script, ranks=1):
    command = [sys.executable, str(FOLDER / script)]
    if ranks == 1:
        return command
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    mpiexec = shutil.which("mpiexec", path=path)
    return [mpiexec, "-n", str(ranks), command[0], "-m", "mpi4py", command[1]]


def _keep_best(results, record):
    """Keep the fastest run, but the least of each time over all runs."""
    name = record.pop("name")
    runs = [record, results.get(name, record)]
    results[name] = min(runs, key=lambda run: run["seconds"]) | {
        key: min(run[key] for run in runs) for key in ("setup", "setup_again") if key in record
    }


def _collect(command, results, cap=None, ranks=1):
    """Read a worker's records into `results`. Returns the peer that ran into `cap`, if one did."""
    lines = queue.Queue()

    def read(stream):
        for line in stream:
            lines.put(line)
        lines.put(None)

    environment = os.environ | ONE_THREAD | (GIVE_WAY if ranks > os.cpu_count() else {})
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as worker:
        threading.Thread(target=read, args=(worker.stdout,), daemon=True).start()
        running = None
        while True:
            try:
                line = lines.get(timeout=None if running in (None, *OWN_SOLVERS) else cap)
            except queue.Empty:
                worker.kill()
                return running
            if line is None:
                break
            if not line.startswith("{"):
                print(line, end="", file=sys.stderr)
                continue
            record = json.loads(line)
            running = record.get("started")
            if running is None:
                _keep_best(results, record)
    if worker.returncode != 0:
        raise SystemExit(f"This measurement failed: {subprocess.list2cmdline(command)}")
    return None


def measure(case, names, results, *, ranks=1, cap=None, **arguments):
    """Add to `results` the best record of each solver; `{"cap": cap}` for one that took longer."""
    while True:
        request = json.dumps({"case": asdict(case), "names": names, **arguments})
        stopped = _collect([*_command("measure.py", ranks), request], results, cap, ranks)
        if stopped is None:
            return results
        results.setdefault(stopped, {"cap": cap})
        names = names[names.index(stopped) + 1 :]
        if not names:
            return results


def measure_ranks(case, ranks, **arguments):
    """For each round, the records of one rank, of all together, and of all side by side."""
    results = {}
    request = json.dumps({"case": asdict(case), **arguments})
    _collect([*_command("measure_ranks.py", ranks), request], results, ranks=ranks)
    return results["ranks"]["rounds"]


def measure_workload(workload, ranks=1, **arguments):
    """The best record of each solver; on several ranks, the rounds against one."""
    results = {}
    request = json.dumps({"case": asdict(workload), **arguments})
    _collect([*_command("measure_workloads.py", ranks), request], results, ranks=ranks)
    return results


def measure_ngsolve(case, mesh_file, repeats):
    results = {}
    request = json.dumps({"case": asdict(case), "mesh_file": mesh_file, "repeats": repeats})
    _collect([*_command("measure_ngsolve.py"), request], results)
    return results


def time_small_script(solver, **environment):
    """The seconds from start to exit of small_script.py, and what it wrote to stderr."""
    start = time.perf_counter()
    finished = subprocess.run(
        [*_command("small_script.py"), solver],
        env=os.environ | ONE_THREAD | BYTECODE | environment,
        stderr=subprocess.PIPE,
        text=True,
    )
    if finished.returncode != 0:
        raise SystemExit(finished.stderr)
    return time.perf_counter() - start, finished.stderr
