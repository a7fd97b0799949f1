site_name: tfspde
site_dir: build/site
strict: true
use_directory_urls: false
exclude_docs: "*.py"
hooks: [docs/hooks.py]
theme:
  name: material
  font: false
markdown_extensions: [tables, pymdownx.superfences]
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
not_in_nav: files/**
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [build/typed]
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            docstring_section_style: list
            members_order: source
nav:
  - index.md
  - Tutorial: tutorial.md
  - Guides:
      - equations.md
      - linear.md
      - noise-in-space.md
      - time-order.md
      - sde.md
      - boxes.md
      - boundaries.md
      - domains.md
      - Initial data: initial-data.md
      - schemes.md
      - Modes and steps: biases.md
      - accuracy.md
      - Over time: paths.md
      - films.md
      - data-sets.md
      - going-on.md
      - fitting.md
      - threads.md
      - clusters.md
      - gallery.md
  - Reference:
      - terms.md
      - study-file.md
      - commands.md
      - python.md
      - reference.md
      - warnings.md
      - store.md
      - benchmarks.md
  - Explanation: [noise.md, method.md, fitting-method.md, engine.md, paper.md]
  - contributing.md
