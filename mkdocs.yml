site_name: thiruwb-torch
site_description: Turbo multiuser detection for time-hopping impulse-radio UWB, in PyTorch
# So that the site can be read from its folder, without a server.
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
extra_css: [wide.css]
hooks: [docs/site.py]
plugins:
  - search
  # It runs each example that has changed, and makes its page and its notebook.
  - gallery:
      examples_dirs: examples
      gallery_dirs: docs/gallery
      within_subsection_order: FileNameSortKey
      abort_on_example_error: true
      show_signature: false
      capture_repr: []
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
  standings.py
  __pycache__
not_in_nav: gallery/mg_execution_times.md
markdown_extensions: [pymdownx.superfences, pymdownx.highlight, toc]
validation:
  anchors: warn
  omitted_files: warn
nav:
  - Start:
      - Home: index.md
      - tutorial.md
      - gallery
  - Guides:
      - Build a detector:
          - detectors.md
          - matrices.md
          - training.md
          - inspecting.md
          - comparing.md
          - recipes.md
      - Measure:
          - evaluating.md
          - rare_errors.md
          - scaling.md
      - Use ours:
          - choosing.md
          - search.md
      - Change the link:
          - sampling.md
          - coding.md
          - estimation.md
          - impairments.md
          - modulation.md
          - data.md
      - Read recordings:
          - captures.md
          - frames.md
  - The model:
      - model.md
      - paper.md
      - limits.md
  - Reference:
      - board.md
      - configuration.md
      - Python:
          - reference/index.md
          - reference/links.md
          - reference/views.md
          - reference/detectors.md
          - reference/writing.md
          - reference/codes.md
          - reference/impairments.md
          - reference/sweeps.md
          - reference/comparison.md
          - reference/training.md
          - reference/recordings.md
      - performance.md
      - upgrading.md
      - architecture.md
