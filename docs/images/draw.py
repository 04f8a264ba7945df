"""Draws the manual's pictures: the figure of the method, and those of the demos.

python docs/images/draw.py [method | DEMO]...      default: all
"""

import contextlib
import runpy
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.tri import Triangulation
from PIL import Image

HERE = Path(__file__).resolve().parent
DEMOS = HERE.parents[1] / "demos"
VERTEX, EDGE, INTERIOR, FADED = "#c0392b", "#1f5fa8", "#2e8b57", "#b8b8b8"


def draw_method():
    """Elements of degree 4 around one vertex."""
    lattice = [(i, j) for i in range(-2, 3) for j in range(-2, 3) if abs(i + j) <= 2]
    x = np.array(lattice) @ np.array([[1, 0], [0.5, np.sqrt(0.75)]])
    centre = lattice.index((0, 0))
    cells = np.array(
        [
            [lattice.index(corner) for corner in cell]
            for i in range(-2, 2)
            for j in range(-2, 2)
            for cell in ([(i + k, j + k), (i + 1, j), (i, j + 1)] for k in (0, 1))
            if set(cell) <= set(lattice)
        ]
    )
    mesh = Triangulation(*x.T, cells)
    along, inside = np.array([[1, 3], [2, 2], [3, 1]]) / 4, (1 + np.eye(3)) / 4
    figure, (blocks, patch, coarse) = plt.subplots(1, 3, figsize=(12, 4), layout="constrained")
    for axes in figure.axes:
        axes.triplot(mesh, color="#666666", linewidth=0.7)
        axes.set(aspect="equal", xlim=(-2.1, 2.1), ylim=(-1.85, 1.85))
        axes.set_axis_off()
    for cell in cells:
        blocks.fill(
            *(inside @ x[cell]).T, color=INTERIOR, alpha=0.25, linewidth=9, joinstyle="round"
        )
        blocks.plot(*(inside @ x[cell]).T, ".", color=INTERIOR)
        if centre in cell:
            patch.fill(*x[cell].T, color="#fbe7b2", zorder=0)
    for edge in mesh.edges:
        nodes = (along @ x[edge]).T
        for axes, colour in [(blocks, EDGE), (patch, EDGE if centre in edge else FADED)]:
            axes.plot(*nodes, color=colour, alpha=0.25, linewidth=9, solid_capstyle="round")
            axes.plot(*nodes, ".", color=colour)
    patch.plot(*x.T, "o", color=FADED)
    patch.plot(*x[centre], "o", color=VERTEX)
    reds = LinearSegmentedColormap.from_list("reds", ["white", "#e8998f"])
    coarse.tricontourf(mesh, np.arange(len(x)) == centre, 16, cmap=reds, vmin=0.04, zorder=0)
    for axes in (blocks, coarse):
        axes.plot(*x.T, "o", color=VERTEX)
    blocks.set_title("Blocks\nthe dofs of each vertex, edge and cell")
    patch.set_title("A patch of the smoother\na vertex star, once the interiors are eliminated")
    coarse.set_title("The coarse space\none P1 function for each vertex")
    figure.savefig("method.png", dpi=110)


def main(names):
    plt.switch_backend("Agg")
    for name in names or ["method", *sorted(demo.stem for demo in DEMOS.glob("*.py"))]:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            # A demo for another scalar type says so and exits, and its picture stays.
            with contextlib.suppress(SystemExit):
                draw_method() if name == "method" else runpy.run_path(str(DEMOS / f"{name}.py"))
                target = HERE if name == "method" else HERE / "demos"
                picture = Image.open(f"{name}.png").convert("RGB")
                picture.quantize(256, Image.Quantize.MAXCOVERAGE).save(
                    target / f"{name}.png", optimize=True
                )
            plt.close("all")


if __name__ == "__main__":
    main(sys.argv[1:])
