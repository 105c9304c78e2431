site_name: hippylib_psvgd
site_dir: build/manual
use_directory_urls: false  # So that the pages can be opened as files.
exclude_docs: |
  tools/*.py
  __pycache__/
hooks: [docs/tools/hooks.py]
extra_css: [tools/manual.css]

nav:
  - index.md
  - install.md
  - Tutorial: tutorial.md
  - My model:
      - own-script.md
      - fenicsx.md
      - jax.md
      - umbridge.md
      - wells.md
  - Posing the problem:
      - time-dependent.md
      - boundary.md
      - two-fields.md
      - experiments.md
      - fields.md
      - outliers.md
      - unknowns.md
  - Using the result:
      - predictions.md
      - decisions.md
      - evidence.md
      - diagnostics.md
      - warnings.md
  - Saving time:
      - laplace.md
      - coarse.md
      - acceleration.md
      - clusters.md
  - Background:
      - method.md
      - options.md
      - performance.md
      - paper.md
  - Reference:
      - api.md
      - reference.md
      - command.md
      - files.md

validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer, toc.integrate]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false  # The source is read, not run, so FEniCS is not needed.
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            members_order: __all__
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_toc_entry: false
            show_source: false

markdown_extensions:
  - admonition
  - attr_list
  - tables
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
