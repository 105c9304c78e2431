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
  - Tutorial: tutorial.md
  - Tasks:
      - own-script.md
      - fenicsx.md
      - wells.md
      - decisions.md
      - time-dependent.md
      - laplace.md
      - coarse.md
      - clusters.md
  - Models:
      - unknowns.md
      - evidence.md
      - experiments.md
      - fields.md
      - outliers.md
      - umbridge.md
  - Background:
      - diagnostics.md
      - method.md
      - options.md
      - acceleration.md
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
  - pymdownx.snippets: { base_path: !relative $config_dir, check_paths: true }
  - pymdownx.superfences
