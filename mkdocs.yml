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
  - tutorial.md
  - gallery.md
  - Studies: [study-file.md, initial-data.md, equations.md, domains.md, time-order.md, schemes.md, biases.md, accuracy.md]
  - Running: [commands.md, python.md, warnings.md, clusters.md, store.md]
  - Background: [method.md, engine.md, paper.md, benchmarks.md]
  - reference.md
  - contributing.md
