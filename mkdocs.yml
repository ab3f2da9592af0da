site_name: jaxflow
site_description: Quantum optimal control under hard constraints, in JAX
theme:
  name: material
  font: false
  features: [navigation.tabs, navigation.indexes, navigation.footer, content.code.copy, search.highlight]
extra_css: [stylesheets/manual.css]
exclude_docs: scripts/
hooks: [docs/scripts/hooks.py]
watch: [notebooks]
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - toc: { permalink: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true, inline_syntax: [dollar], block_syntax: [dollar] }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            members_order: source
            merge_init_into_class: true
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
            filters:
              - "!^_"
nav:
  - Start: [index.md, tutorial.md, migrating.md, glossary.md]
  - Gallery:
      - gallery/index.md
      - gallery/bell.md
      - gallery/shaper.md
      - gallery/molecule.md
      - gallery/condensate.md
      - gallery/coupler.md
      - gallery/cavity.md
      - gallery/rydberg.md
      - gallery/ions.md
      - gallery/nmr.md
  - Notebooks:
      - notebooks/1-bell-state.md
      - notebooks/2-sweeps.md
      - notebooks/3-gradients.md
      - notebooks/4-derivatives.md
      - notebooks/5-shortest-robust-gate.md
      - notebooks/6-closing-the-loop.md
  - Manual:
      - State a problem: [problems.md, systems.md, wave-packets.md, odes.md, objectives.md, constraints.md, hardware-limits.md, variables.md]
      - Match the laboratory: [waveforms.md, robustness.md, noise.md, calibration.md, export.md]
      - Solve: [solvers.md, shortest.md, sweeps.md, checking.md, saved-runs.md, jax.md, speed.md, clusters.md]
      - Files and commands: [command-line.md, problem-files.md, units.md, pulse-files.md]
  - The paper: [method.md, theorems.md, reproduction.md]
  - Inside: [algorithms.md, propagation.md, benchmarks.md, limits.md, development.md, combinations.md]
  - reference.md
