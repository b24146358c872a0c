site_name: thiruwb-torch
site_description: Turbo multiuser detection for time-hopping impulse-radio UWB, in PyTorch
# So that the site can be read from its folder, without a server.
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy]
hooks: [docs/site.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 2
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_signature_annotations: false
            merge_init_into_class: true
            members_order: source
            docstring_section_style: list
            # Members without a docstring are internal.
            filters: ["!^_"]
exclude_docs: |
  site.py
  settings.py
  __pycache__
markdown_extensions: [pymdownx.superfences, pymdownx.highlight, toc]
validation:
  anchors: warn
  omitted_files: warn
nav:
  - Home: index.md
  - tutorial.md
  - choosing.md
  - graph.md
  - evaluating.md
  - coding.md
  - estimation.md
  - impairments.md
  - frames.md
  - training.md
  - inspecting.md
  - detectors.md
  - data.md
  - scaling.md
  - model.md
  - paper.md
  - configuration.md
  - Reference:
      - reference/index.md
      - reference/links.md
      - reference/views.md
      - reference/detectors.md
      - reference/writing.md
      - reference/codes.md
      - reference/impairments.md
      - reference/sweeps.md
      - reference/training.md
      - reference/recordings.md
  - performance.md
  - limits.md
  - architecture.md
