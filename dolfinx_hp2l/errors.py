"""Errors that reach every rank."""

from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

from petsc4py import PETSc

PETSC_ERR_NOT_CONVERGED = 91


class ConvergenceError(PETSc.Error):
    """A solve failed or stopped short of its tolerance.

    It is a `PETSc.Error`, and so a `RuntimeError`.
    """

    def __init__(self, message: str) -> None:
        super().__init__(PETSC_ERR_NOT_CONVERGED)
        self.args = (message,)

    def __str__(self) -> str:
        return str(self.args[0])

    def __repr__(self) -> str:
        return f"ConvergenceError({self.args[0]!r})"


def on_any_rank(comm: MPI.Comm, flag: object) -> bool:
    """Whether `flag` is true on at least one rank. Collective."""
    return bool(comm.allreduce(bool(flag), MPI.LOR))


@contextmanager
def raised_on_all_ranks(comm: MPI.Comm) -> Iterator[None]:
    """Raise everywhere what the body raises on any rank. The body must not communicate."""
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    first = comm.allreduce(comm.size if failure is None else comm.rank, MPI.MIN)
    if first == comm.size:
        return
    # Only built-in kinds are sure to be rebuilt from a message.
    kinds = (TypeError, ValueError, NotImplementedError, MemoryError, OverflowError)
    kind = next((kind for kind in kinds if isinstance(failure, kind)), RuntimeError)
    kind, message = comm.bcast((kind, str(failure)), root=first)
    try:
        raise kind(message) if failure is None else failure
    finally:
        # Its traceback holds this frame, and that cycle would keep the callers' PETSc objects.
        del failure
