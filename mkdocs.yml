site_name: jgp
site_description: Bayesian design, emulation and integration for computer experiments, in JAX
theme:
  name: material
  font: false
markdown_extensions:
  - pymdownx.superfences
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_root_heading: true
            show_signature_annotations: false
            merge_init_into_class: true
            show_bases: false
            heading_level: 3
            filters: ["!^_", "!^as_", "!^require_"]
            docstring_options: { warnings: false }
exclude_docs: draw.py
nav:
  - index.md
  - Questions:
      - design.md
      - validation.md
      - sensitivity.md
      - failure.md
      - optimum.md
      - integration.md
      - calibration.md
      - studies.md
  - Your simulator:
      - inputs.md
      - curves.md
      - fidelity.md
  - Ways to use it:
      - command-line.md
      - tables.md
      - saving.md
      - surrogate.md
      - jax.md
  - default-model.md
  - models.md
  - benchmarks.md
  - Papers:
      - papers/index.md
      - papers/currin.md
      - papers/karuri.md
      - papers/harari.md
      - papers/wang-wu.md
      - papers/chen.md
      - departures.md
  - references.md
  - reference.md
  - architecture.md
