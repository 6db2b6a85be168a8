site_name: driftcell
site_description: Invariant measure and effective diffusion of a particle in a periodic medium

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer, search.highlight]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

plugins:
  - search
  - mkdocs-jupyter:
      include: ["*.ipynb"]
      include_source: true
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            inherited_members: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

markdown_extensions:
  - toc:
      permalink: true
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences

extra_javascript:
  - mathjax.js
  - https://cdn.jsdelivr.net/npm/mathjax@3.2.2/es5/tex-mml-chtml.js

nav:
  - Home: index.md
  - installation.md
  - Tutorials:
      - tutorial.md
      - python.md
      - notebooks/sde.ipynb
      - notebooks/scan.ipynb
      - gallery.md
  - How-to guides:
      - accuracy.md
      - sweeps.md
      - images.md
      - meshes.md
      - shapes.md
      - flow.md
      - data.md
      - periods.md
      - variables.md
      - variables-method.md
      - quantities.md
      - fourier.md
      - macro.md
      - clusters.md
      - petsc.md
  - Reference:
      - case-file.md
      - commands.md
      - api.md
      - diagnostics.md
      - units.md
      - files.md
      - glossary.md
      - changelog.md
  - Background:
      - method.md
      - paper.md
      - benchmarks.md
      - architecture.md
