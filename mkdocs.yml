site_name: jaxkf
strict: true
theme:
  name: readthedocs
  highlightjs: false

nav:
  - Start: index.md
  - Models and conventions: conventions.md
  - Choosing a method: choosing.md
  - Guides:
      - Learning from data: learning.md
      - Monte Carlo studies: monte-carlo.md
      - Writing your own method: own-method.md
      - Time series: time-series.md
      - Continuous time: continuous-time.md
      - Learned filters: learned-filters.md
  - The five published methods:
      - Gain tables: methods/gain-tables.md
      - Extended least squares: methods/least-squares.md
      - Regularised Kalman-Bucy: methods/kalman-bucy.md
      - Spline filters: methods/splines.md
      - Higher moments: methods/moments.md
  - Other methods:
      - The Gaussian family: methods/gaussian-family.md
      - Particle filters: methods/particles.md
  - Files:
      - Command line: command-line.md
      - Saving: saving.md
      - Export to C: export.md
  - Performance: performance.md
  - On a GPU: gpu.md
  - Reference: reference.md
  - Contributing:
      - Layout and rules: contributing.md
      - The compiler: compiler.md

validation:
  omitted_files: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            members_order: source
            merge_init_into_class: true
            filters: ["!^_"]
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
