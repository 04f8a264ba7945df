"""The processes that time all ranks against one for speed.py, in turns."""

import json
import sys
import time

from mpi4py import MPI

from cases import Case
from measure import COMM, Bench, report


def wait_asleep():
    """A barrier at which a rank leaves its core alone."""
    request = COMM.Ibarrier()
    while not request.Test():
        time.sleep(0.02)


def main(case, repeats, options):
    case = Case(**case)
    for comm in (COMM, MPI.COMM_SELF):
        Bench(case.shrunk(case.cells_a_side / 3), options, comm).attached()
    shared, own = Bench(case, options), Bench(case, options, MPI.COMM_SELF)
    rounds = []
    for _ in range(repeats):
        alone = own.attached() if COMM.rank == 0 else None
        wait_asleep()
        together = shared.attached()
        # Each rank solves the whole problem: what the machine gives with no messages at all.
        records = COMM.allgather(own.attached(before_start=COMM.Barrier))
        side_by_side = max(records, key=lambda record: record["seconds"])
        rounds.append({"alone": alone, "together": together, "side_by_side": side_by_side})
    report(name="ranks", seconds=0, rounds=rounds)


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
