"""The preconditioner's demos, run small."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

from dolfinx_hp2l.preconditioners.options import scoped_options
from hp_cases import COMM

TOP = Path(__file__).parents[1]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HP2L_DEMO_SMALL", "1")
    plt.switch_backend("Agg")
    yield
    plt.close("all")


def run_demo(name):
    results = runpy.run_path(str(TOP / "demos" / f"{name}.py"))["results"]
    if COMM.rank == 0:
        assert plt.imread(f"{name}.png").std() > 0.1, "the picture is blank"
    return results


@pytest.mark.ranks(1, 2)
def test_drop_in():
    results = run_demo("drop_in")
    assert results["difference"] < 1e-9
    assert results["error"] < 1e-5
    assert results["iterations"] <= 15


def test_six_equations():
    results = run_demo("six_equations")
    # The series for -lap u = 1 at the centre, and the limits y (1 - y) / 2 and 1 / gamma.
    for name, peak in {"Poisson": 0.07367135, "anisotropic": 0.125, "reaction": 1e-3}.items():
        assert results[name]["peak"] == pytest.approx(peak, rel=1e-5)
    assert all(result["auto"] < result["bank"] for result in results.values())


def skip_without_gmsh():
    try:
        import gmsh  # noqa: F401
    except (ImportError, OSError) as error:
        pytest.skip(f"Gmsh does not load: {error}")


@pytest.mark.parametrize(
    "method", [pytest.param("auto", marks=pytest.mark.ranks(2)), pytest.param("star")]
)
def test_flow_past_cylinder(method):
    skip_without_gmsh()
    with scoped_options("flow_", {"pc_hp2l_method": method}):
        results = run_demo("flow_past_cylinder")
    # Nabh's values for the benchmark DFG 2D-1.
    assert results["drag"] == pytest.approx(5.57953523384, rel=2e-4)
    assert results["lift"] == pytest.approx(0.010618948146, rel=5e-3)
    assert results["iterations"] <= 3 if method == "auto" else 10 < results["iterations"] <= 80


@pytest.mark.ranks(2)
def test_elasticity_gmsh():
    skip_without_gmsh()
    results = run_demo("elasticity_gmsh")
    assert results["deflection"] == pytest.approx(results["beam theory"], rel=0.02)
    assert results["iterations"] <= 60


def test_allen_cahn():
    results = run_demo("allen_cahn")
    assert results["rate"] == pytest.approx(2 * np.pi, rel=0.1)
    assert results["iterations"] <= 15


@pytest.mark.complex_only
def test_helmholtz_complex():
    results = run_demo("helmholtz_complex")
    assert results["error"] < 1e-5
    assert results["focus"] == pytest.approx([0.7, 0.5], abs=0.05)
    assert results["iterations"] <= 40


def test_the_gallery_has_a_picture_of_every_demo():
    pictures = {picture.stem for picture in TOP.glob("docs/images/demos/*.png")}
    assert pictures == {demo.stem for demo in TOP.glob("demos/*.py")}
