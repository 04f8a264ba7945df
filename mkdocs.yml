site_name: dolfinx_hp2l
site_description: Two-level preconditioner, variable degree and hp-adaptivity for DOLFINx

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

nav:
  - Start: index.md
  - Install:
      - Installation: installation.md
      - Docker: docker.md
  - Solve:
      - Choosing a method: choosing-a-method.md
      - Options: options.md
      - Fast assembly: assembly.md
      - Several fields: several-fields.md
      - Hierarchical bases: hierarchical-basis.md
  - Adapt:
      - Variable degree: variable-degree.md
      - Adaptivity: adaptivity.md
      - Curved boundaries and thin layers: geometry.md
      - Nonlinear problems and eigenvalues: nonlinear-and-eigenvalues.md
      - Goals: goals.md
      - Data and restarts: data-and-restarts.md
      - The steps of the loop: adaptive-steps.md
  - Demos:
      - Gallery: gallery.md
  - Look up:
      - What is supported: supported.md
      - Troubleshooting: troubleshooting.md
      - API: api.md
  - Background:
      - Performance: performance.md
      - The papers' tables: paper-tables.md
      - The mathematics: mathematics.md
      - Architecture: architecture.md

hooks: [docs/gallery.py]
exclude_docs: |
  *.py
  __pycache__/

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

extra_javascript:
  - https://cdnjs.cloudflare.com/ajax/libs/mathjax/3.2.2/es5/tex-mml-chtml.min.js

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
