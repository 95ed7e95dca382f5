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
  - Tutorials:
      - tutorials/first-emulator.md
      - tutorials/command-line.md
      - tutorials/failure.md
      - tutorials/integral.md
      - tutorials/study.md
      - tutorials/jax.md
      - tutorials/curves.md
  - Guide:
      - design.md
      - emulation.md
      - decisions.md
      - surrogate.md
      - inputs.md
      - fidelity.md
      - many-runs.md
      - curves.md
      - calibration.md
      - validation.md
      - integration.md
      - studies.md
      - jax.md
      - saving.md
      - command-line.md
      - tables.md
      - default-model.md
      - models.md
      - troubleshooting.md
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
