"""Functions among the tags, and a restart from a checkpoint."""

import functools
import tempfile
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_hp2l as hp2l
from adaptive_problems import PROBLEMS
from hp_cases import (
    COMM,
    box,
    gradient_error,
    integral,
    interpolant,
    l_shape,
    poisson,
    scattered_degrees,
    zero,
)

adapt = functools.partial(hp2l.adapt, verbose=False)
CORNER = poisson(PROBLEMS["corner"].exact, zero)


def with_source(V, f):
    a, _, bcs = poisson(zero, zero)(V, {})
    return a, ufl.inner(f, ufl.TestFunction(V)) * ufl.dx, bcs


def measured(domain):
    """Noise on each cell, as from a measurement."""
    return interpolant(fem.functionspace(domain, ("DG", 0)), scattered_degrees(1, 9))


@pytest.mark.ranks(1, 2)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_function_among_the_tags_reaches_define_exactly():
    f = measured(l_shape())
    result = adapt(f.function_space.mesh, lambda V, t: with_source(V, t["f"]), 1e-2, tags={"f": f})
    assert result.converged and result.history[-1].cells > 6
    assert integral(result.tags["f"] ** 2 * ufl.dx) == pytest.approx(integral(f**2 * ufl.dx))


@pytest.mark.ranks(1, 2)
def test_function_that_define_closes_over_gets_the_remedy():
    f = measured(l_shape())
    with pytest.raises(ValueError, match=r'tags=\{"k": k\}') as caught:
        adapt(f.function_space.mesh, lambda V, tags: with_source(V, f), 1e-2)
    assert caught.value.result.space.mesh is f.function_space.mesh


@pytest.mark.ranks(1, 2)
def test_space_from_a_function_of_degrees():
    space = hp2l.HpSpace(box("tetrahedron", 2), scattered_degrees(1, 3))
    degrees = space.degree_function()
    assert np.array_equal(hp2l.HpSpace(space.mesh, degrees).degrees, space.degrees)
    with pytest.raises(ValueError, match="on this mesh"):
        hp2l.HpSpace(box("tetrahedron", 2), degrees)
    degrees.x.array[:] += 0.5
    with pytest.raises(ValueError, match="whole numbers"):
        hp2l.HpSpace(space.mesh, degrees)


@pytest.mark.ranks(1, 3)
def test_restart_on_another_number_of_ranks():
    io4dolfinx = pytest.importorskip("io4dolfinx")
    saved = adapt(l_shape(), CORNER, 3e-2)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(COMM.bcast(folder)) / "step.h5"
        io4dolfinx.write_mesh(path, saved.space.mesh, backend="h5py")
        for function in (saved.space.degree_function(), saved.u):
            io4dolfinx.write_function(path, function, backend="h5py")
        COMM.barrier()
        domain = io4dolfinx.read_mesh(path, MPI.COMM_SELF, backend="h5py")
        degrees = fem.Function(fem.functionspace(domain, ("DG", 0)), name="degree")
        io4dolfinx.read_function(path, degrees, backend="h5py")
        space = hp2l.HpSpace(domain, degrees)
        u = space.interpolate(0)
        io4dolfinx.read_function(path, u, backend="h5py")
        COMM.barrier()
    assert space.num_dofs == saved.space.num_dofs
    norms = [gradient_error(each, lambda x: 0 * x) for each in (u, saved.u)]
    assert norms[0] == pytest.approx(norms[1], rel=1e-12)
    assert np.allclose(space.interpolate(u).x.array, u.x.array, atol=1e-12)
    resumed = adapt(domain, CORNER, 1.5e-2, degrees=degrees)
    assert resumed.history[0].estimate == pytest.approx(saved.estimate.total, rel=0.05)
    assert resumed.converged and len(resumed.history) <= 3
