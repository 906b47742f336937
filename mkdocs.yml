site_name: fastquartic-jax
site_description: Certified ℓ4 regression and structured convex quartics in JAX
# So that site/index.html opens from disk, with no server and no network.
use_directory_urls: false
hooks: [docs/hooks.py]
exclude_docs: |
  *.py
  __pycache__/
watch: [README.md, notebooks, fastquartic_jax]
extra_css: [style.css]

nav:
  - Home: index.md
  - tutorial.md
  - recipes.md
  - Notebooks:
      - notebooks/1_quick_start.md
      - notebooks/2_batches_and_layers.md
      - notebooks/3_applications.md
      - notebooks/4_paper_claims.md
      - notebooks/5_your_device.md
  - Reference:
      - interface.md
      - constraints.md
      - l1.md
      - norms.md
      - statuses.md
      - derivatives.md
      - sparse.md
      - scaling.md
      - devices.md
      - api.md
  - Inside:
      - method.md
      - benchmarks.md
      - benchmarking.md
      - architecture.md

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]
  palette:
    primary: indigo

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - toc:
      permalink: true
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}} # as on GitHub
  - admonition
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/docstrings.py]
            heading_level: 3
            line_length: 88
            members: false
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            show_symbol_type_heading: true
            merge_init_into_class: true
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
