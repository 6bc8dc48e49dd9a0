site_name: cellfree-sionna
theme:
  name: material
  font: false
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
  - toc:
      permalink: true
extra_javascript:
  - https://unpkg.com/mathjax@3/es5/tex-mml-chtml.js
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 4
            members_order: source
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
nav:
  - index.md
  - Using it:
      - layers.md
      - own-layers.md
      - studies.md
      - tables.md
      - goodput.md
      - choosing.md
      - downlink.md
      - channels.md
      - data.md
      - nr.md
  - model.md
  - Results:
      - paper.md
      - results.md
      - validation.md
  - glossary.md
  - reference.md
