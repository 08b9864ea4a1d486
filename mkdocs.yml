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
  - Tutorials:
      - tutorials/compare-methods.md
      - tutorials/folder-to-small-model.md
      - tutorials/polygons-to-map.md
      - tutorials/serve-your-model.md
  - Data:
      - data.md
      - imagery.md
      - labels.md
      - multi-label.md
      - few-labels.md
  - Training:
      - training.md
      - unlabelled.md
      - teaching.md
      - confidence.md
      - own-model.md
      - embeddings.md
  - Maps:
      - train-map.md
      - mapping.md
      - patches.md
      - assessment.md
      - zones-and-change.md
      - report.md
  - Models:
      - lpcnn.md
      - hcsae.md
      - gbrcn.md
      - transfer.md
  - Deployment:
      - deployment.md
      - scaling.md
  - Measurements:
      - benchmark.md
      - other-data-sets.md
      - results.md
      - claims.md
      - runtime.md
      - speed.md
      - not-tested.md
  - Reference:
      - reference/python.md
      - reference/layers.md
      - reference/commands.md
      - reference/recipes.md
      - glossary.md
  - development.md
