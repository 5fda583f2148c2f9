site_name: sk-wbn
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]
nav:
  - Start: [index.md, tuning.md, questions.md, migrating.md]
  - Data: [tables.md, history.md, log.md, encoder.md, large-data.md]
  - Models: [choosing.md, evaluating.md, explaining.md, amounts.md, callbacks.md, own-network.md]
  - Production: [storing.md, serving.md, production.md]
  - Reference: [method.md, benchmarks.md, api.md, changelog.md, contributing.md]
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
