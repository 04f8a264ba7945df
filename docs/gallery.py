"""A hook of MkDocs that makes a page of each demo, and the gallery that lists them.

It runs no demo. `make gallery` does, and puts their pictures into docs/images/demos.
"""

from pathlib import Path

import jupytext
from mkdocs.structure.files import File

FOLDER = Path(__file__).parents[1] / "demos"
DEMOS = sorted(FOLDER.glob("*.py"), key=lambda demo: (demo.stem != "drop_in", demo.stem))


def _parts(demo):
    """Its title, the rest of its first cell, and its other cells."""
    first, *cells = jupytext.read(demo, fmt="py:percent").cells
    title, _, text = first.source.partition("\n")
    return title.lstrip("# "), text.strip(), cells


def _page(demo):
    title, text, cells = _parts(demo)
    blocks = [f"# {title}", text, f"![{title}](../images/demos/{demo.stem}.png)"]
    blocks += [f"```python\n{c.source}\n```" if c.cell_type == "code" else c.source for c in cells]
    return "\n\n".join([*blocks, f"This page is the file `demos/{demo.name}`."])


def _card(demo):
    title, page = _parts(demo)[0], f"demos/{demo.stem}.md"
    return f"## [{title}]({page})\n\n[![{title}](images/demos/{demo.stem}.png)]({page})"


def on_config(config):
    section = next(entry["Demos"] for entry in config.nav if "Demos" in entry)
    section += [f"demos/{demo.stem}.md" for demo in DEMOS]


def on_files(files, config):
    introduction = "# Gallery\n\nEach demo is one script in `demos/`, which saves its picture."
    pages = {f"demos/{demo.stem}.md": _page(demo) for demo in DEMOS}
    pages["gallery.md"] = "\n\n".join([introduction, *map(_card, DEMOS)])
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
