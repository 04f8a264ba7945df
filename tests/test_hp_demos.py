"""The demos of variable degree and adaptivity, run small."""

import numpy as np
import pytest

from adaptive_problems import PATCH_MEAN
from test_demos import in_an_empty_folder, run_demo  # noqa: F401


def test_variable_degree():
    low, high, variable = run_demo("variable_degree").values()
    assert variable["error"] < 1.5 * high["error"] < 0.1 * low["error"]
    assert variable["dofs"] < 0.4 * high["dofs"]


@pytest.mark.ranks(1, 2)
def test_adaptive_l_shape():
    results = run_demo("adaptive_l_shape")
    assert results["nodal error"] < 1e-2
    assert results["dofs"] < 400


def test_custom_adaptive_loop():
    results = run_demo("custom_adaptive_loop")
    # Obnosov's formula for a square inclusion with a quarter of the area of a periodic cell.
    resistance = np.sqrt((3 + 50) / (1 + 3 * 50))
    # Its sides are isothermal; a uniform flow through one of them meets a little more resistance.
    assert resistance < results["resistance"] < 1.02 * resistance
    assert results["resistances"][0] < results["resistance"]


def test_eigenvalues_l_shape():
    pytest.importorskip("slepc4py")
    errors = run_demo("eigenvalues_l_shape")["errors"]
    assert errors.min() > 0 and errors.max() < 20 * 2e-2**2


def test_goal_oriented():
    assert run_demo("goal_oriented")["mean"] == pytest.approx(PATCH_MEAN, rel=2e-3)
