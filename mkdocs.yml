site_name: thiruwb-torch
site_description: Turbo multiuser detection for time-hopping impulse-radio UWB, in PyTorch
# So that the site can be read from its folder, without a server.
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy]
hooks: [docs/site.py]
exclude_docs: |
  site.py
  __pycache__
markdown_extensions: [pymdownx.superfences, pymdownx.highlight, toc]
validation:
  anchors: warn
  omitted_files: warn
nav:
  - Home: index.md
  - tutorial.md
  - choosing.md
  - evaluating.md
  - coding.md
  - estimation.md
  - frames.md
  - training.md
  - detectors.md
  - data.md
  - scaling.md
  - model.md
  - paper.md
  - configuration.md
  - reference.md
  - performance.md
  - limits.md
  - architecture.md
