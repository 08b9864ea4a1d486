site_name: keras_rs
site_description: A Keras model zoo for remote-sensing scene classification
site_dir: build/site
use_directory_urls: false # So that the site also opens from the disk.
strict: true
hooks: [docs/site.py]
exclude_docs: |
  *.py
  __pycache__/

theme:
  name: material
  font: false # The pages load nothing from elsewhere.
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions: [tables, pymdownx.superfences, toc: { permalink: true }]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }

nav:
  - Start: index.md
  - Models:
      - lpcnn.md
      - hcsae.md
      - gbrcn.md
      - se-inception-v3.md
      - backbones.md
      - own-model.md
  - Training and comparing:
      - data.md
      - training.md
      - splits.md
      - benchmark.md
      - embeddings.md
      - tutorials/compare-methods.md
  - Exporting:
      - deployment.md
      - scaling.md
      - tutorials/serve-your-model.md
  - Few labels:
      - few-labels.md
      - tutorials/folder-to-small-model.md
  - Maps:
      - train-map.md
      - mapping.md
      - imagery.md
      - labels.md
      - assessment.md
      - zones-and-change.md
      - report.md
      - tutorials/polygons-to-map.md
      - tutorials/stac-to-areas.md
  - Measurements:
      - results.md
      - claims.md
      - speed.md
      - not-tested.md
  - Reference:
      - reference/python.md
      - reference/layers.md
      - reference/commands.md
      - reference/recipes.md
  - development.md
