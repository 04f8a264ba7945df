"""The examples in the README and the manual run as they stand, and check their own results.

The Python blocks of a page run in order in one namespace, as a reader would paste them. A page
with the comment `<!-- continues index.md -->` starts where that page of the manual ends.
"""

import ast
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import dolfinx_hp2l as hp2l

TOP = Path(__file__).parents[1]
# The wheels come without these.
OPTIONAL = {"adios4dolfinx", "dolfinx_mpc", "io4dolfinx", "slepc4py"}


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", (TOP / page).read_text(), re.M | re.S)


PAGES = ["README.md", *sorted(f"docs/{page.name}" for page in TOP.glob("docs/*.md"))]
PAGES = [page for page in PAGES if examples(page)]


def run(page, namespace):
    for earlier in re.findall(r"<!-- continues (\S+) -->", (TOP / page).read_text()):
        run(f"docs/{earlier}", namespace)
    for number, block in enumerate(examples(page), 1):
        exec(compile(block, f"{page}, example {number}", "exec"), namespace)


@pytest.mark.parametrize("page", PAGES)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("Agg")
    namespace = {"__name__": "__main__"}
    try:
        run(page, namespace)
    except ModuleNotFoundError as error:
        if error.name not in OPTIONAL:
            raise
        pytest.skip(f"The rest of the page needs {error.name}.")
    finally:
        namespace.clear()
        plt.close("all")


@pytest.mark.parametrize("page", PAGES)
def test_every_example_checks_its_result(page):
    unchecked = [
        number
        for number, block in enumerate(examples(page), 1)
        if not any(isinstance(node, ast.Assert) for node in ast.walk(ast.parse(block)))
    ]
    assert unchecked == [], "these examples have no assert"


def test_the_api_page_lists_every_public_name():
    listed = re.findall(r"^::: dolfinx_hp2l\.(\w+)$", (TOP / "docs/api.md").read_text(), re.M)
    assert sorted(listed) == sorted(hp2l.__all__)
