site_name: sk-wbn
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer]
nav:
  - index.md
  - choosing.md
  - explaining.md
  - tables.md
  - history.md
  - amounts.md
  - production.md
  - storing.md
  - serving.md
  - migrating.md
  - callbacks.md
  - method.md
  - own-network.md
  - large-data.md
  - benchmarks.md
  - benchmark-data.md
  - api.md
  - contributing.md
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 2
            inherited_members: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
