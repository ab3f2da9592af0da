site_name: jaxflow
theme:
  name: readthedocs
validation:
  anchors: warn
  omitted_files: warn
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
  - index.md
  - Design a pulse: [problems.md, wave-packets.md, odes.md, variables.md, waveforms.md, objectives.md, constraints.md, hardware-limits.md, robustness.md, noise.md, calibration.md, solvers.md, shortest.md, jax.md, sweeps.md, speed.md, clusters.md, saved-runs.md]
  - Files and commands: [command-line.md, problem-files.md, pulse-files.md, export.md, units.md, examples.md]
  - The paper: [checking.md, method.md, reproduction.md]
  - Internals: [propagation.md, benchmarks.md, limits.md, development.md]
  - reference.md
