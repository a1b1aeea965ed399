site_name: hazegen
strict: true
theme: readthedocs
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_root_heading: true
            heading_level: 2
            docstring_options: {warnings: false}
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions: [tables]
nav:
  - index.md
  - tutorial.md
  - Guides:
      - generation.md
      - clouds.md
      - products.md
      - datasets.md
      - transforms.md
      - training.md
      - large-runs.md
      - despeckling.md
      - waterline.md
      - bands.md
      - speed.md
      - upgrading.md
  - Reference:
      - command-line.md
      - imagery.md
      - format.md
      - haze.md
      - hde.md
      - speckle.md
      - filters.md
      - metrics.md
      - paper-tables.md
      - comparison.md
      - api.md
      - architecture.md
