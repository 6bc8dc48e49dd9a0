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
  - toc:
      permalink: true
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
            heading_level: 3
            members_order: source
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
nav:
  - index.md
  - Using it:
      - layers.md
      - commands.md
      - scenarios.md
      - channels.md
      - input-files.md
      - schemes.md
      - decoders.md
      - results.md
      - clusters.md
      - limits.md
  - Findings:
      - paper.md
      - claims.md
      - beyond.md
      - fronthaul.md
      - downlink.md
      - receivers.md
      - performance.md
  - What it computes:
      - model.md
      - validation.md
      - architecture.md
      - api.md
