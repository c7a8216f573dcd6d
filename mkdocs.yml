site_name: ebia-dl
site_dir: build/site
use_directory_urls: false  # so that the pages open from disk
hooks: [scripts/docs_hooks.py]

theme: {name: readthedocs, highlightjs: false}

nav:
  - Home: README.md
  - Guides:
      - Install: docs/install.md
      - Map your own region: docs/own-region.md
      - Change: docs/change.md
      - Other entities: docs/entities.md
      - Your own model: docs/extending.md
      - Pretraining: docs/pretraining.md
      - GPUs and clusters: docs/hardware.md
      - Questions: docs/faq.md
  - Reference:
      - Glossary: docs/glossary.md
      - The site file: docs/inputs.md
      - Imagery: docs/imagery.md
      - Labels: docs/labels.md
      - Commands: docs/commands.md
      - Outputs: docs/outputs.md
      - Python API: docs/api.md
      - Services: docs/services.md
      - The model world: checkpoints/world/README.md
      - The pair network: checkpoints/pairs/README.md
  - Background:
      - Methods: docs/methods.md
      - Accuracy: docs/accuracy.md
      - Performance: docs/performance.md
  - Changelog: CHANGELOG.md
  - Contributing: CONTRIBUTING.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [scripts/docs_hooks.py:SettingsAreDataclasses]
            heading_level: 3
            show_root_heading: true
            show_source: false
            separate_signature: true
            merge_init_into_class: true
            members: false
            docstring_section_style: list
            docstring_options: {returns_multiple_items: false}
