site_name: rebk-dask
site_description: Minimum-norm least squares for matrices larger than memory
dev_addr: 127.0.0.1:8000
use_directory_urls: false  # so that the pages also open from disk
exclude_docs: |
  hooks.py
  __pycache__/
hooks: [docs/hooks.py]
watch: [README.md, CHANGELOG.md, rebk_dask]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the site loads nothing from other hosts
  icon:
    logo: material/matrix
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
extra_css: [style.css]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search:
      separator: '[\s\-.,:()"`=]+'
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_symbol_type_heading: true
            separate_signature: true

nav:
  - Home: index.md
  - Tutorials:
      - A matrix larger than memory: tutorials/larger-than-memory.md
      - A matrix that is never stored: tutorials/never-stored.md
      - A regression on Parquet files: tutorials/parquet-regression.md
      - A cluster from a notebook: tutorials/notebook-cluster.md
  - Guides:
      - Coming from other tools: coming-from.md
      - Troubleshooting: troubleshooting.md
      - Inputs: inputs.md
      - Buckets and web servers: remote.md
      - Regression: regression.md
      - Inverse problems: inverse.md
      - Clusters: cluster.md
      - Plans and accuracy: accuracy.md
      - Performance: performance.md
  - Reference:
      - API and command: api.md
      - Functions: reference/functions.md
      - Results and errors: reference/results.md
      - Estimator: reference/estimators.md
      - Theory: reference/theory.md
      - Test problems: reference/problems.md
      - The store: store.md
  - Background:
      - Methods: methods.md
      - Reproduction: reproduction.md
      - Architecture: architecture.md
      - Changelog: changelog.md
