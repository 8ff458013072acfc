site_name: jaxkf
strict: true

# Nothing here may need a network, to build or to read: so no web fonts, and no `repo_url`.
theme:
  name: material
  font: false
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - navigation.tabs
    - search.highlight
    - toc.follow
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: {icon: material/weather-night, name: Switch to dark}
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: {icon: material/weather-sunny, name: Switch to light}
extra_css: [theme/extra.css]
hooks: [docs/theme/hooks.py]
exclude_docs: |
  *.py
  __pycache__/

markdown_extensions:
  - pymdownx.arithmatex: {generic: true, inline_syntax: [dollar], block_syntax: [dollar]}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

nav:
  - Start: index.md
  - Tutorials:
      - Overview: tutorials/index.md
      - Your own model: tutorials/first_model.md
      - ARIMA and forecasting: tutorials/arima.md
      - Attitude from an IMU: tutorials/attitude.md
      - Fusing a car's sensors: tutorials/car.md
      - From a gain table to firmware: tutorials/gain_table.md
      - Choosing α: tutorials/alpha.md
      - Learning dynamics with splines: tutorials/splines.md
      - A network trained through a filter: tutorials/network.md
      - A filter that learns from images: tutorials/images.md
      - Learning a proposal: tutorials/proposal.md
      - One filter for a family of plants: tutorials/plant_family.md
      - A Monte Carlo study: tutorials/monte_carlo.md
  - Guides:
      - Models:
          - guides/conventions.md
          - guides/problems.md
          - guides/densities.md
          - guides/continuous-time.md
          - guides/rotations.md
          - guides/bounds.md
          - guides/sensors.md
      - Learning:
          - guides/learning.md
          - guides/optimisers.md
          - guides/worlds.md
          - guides/priors.md
          - guides/horizons.md
          - guides/learned-filters.md
      - Applications:
          - guides/time-series.md
          - guides/identification.md
          - guides/navigation.md
          - guides/live.md
      - Research:
          - guides/monte-carlo.md
          - guides/own-method.md
      - Files and hardware:
          - guides/command-line.md
          - guides/saving.md
          - guides/export.md
          - guides/precision.md
          - guides/gpu.md
  - Methods:
      - methods/choosing.md
      - Standard methods:
          - Kalman and its relatives: methods/gaussian-family.md
          - methods/counts.md
          - methods/ensembles.md
          - methods/particles.md
          - Bounded states: methods/bounded.md
          - methods/continuous-time.md
          - methods/fitting.md
      - The five published methods:
          - methods/gain-tables.md
          - methods/least-squares.md
          - Regularised Kalman–Bucy: methods/kalman-bucy.md
          - Spline filters: methods/splines.md
          - Higher moments: methods/moments.md
  - Studies:
      - Overview: studies/index.md
      - Speed:
          - studies/performance.md
          - studies/live-speed.md
          - studies/firmware.md
          - studies/gpu.md
      - Real data:
          - studies/attitude.md
          - studies/robot.md
          - studies/identification.md
          - studies/time-series.md
      - Simulations:
          - studies/gaussian-family.md
          - studies/counts.md
          - studies/ensembles.md
          - studies/particles.md
          - studies/continuous-time.md
          - studies/reactor.md
          - studies/lorenz.md
          - studies/plant-family.md
      - The five published methods:
          - Gain tables: studies/gain-tables.md
          - Extended least squares: studies/least-squares.md
          - Regularised Kalman–Bucy: studies/kalman-bucy.md
          - Spline filters: studies/splines.md
          - Higher moments: studies/moments.md
  - Reference:
      - Python: reference.md
      - commands.md
      - file-format.md
      - changelog.md
  - Contributing:
      - Layout and rules: contributing.md
      - compiler.md

validation:
  omitted_files: warn
  anchors: warn

plugins:
  - search:
      separator: '[\s\-,.:=()\[\]]+'  # so that `fit` finds `kf.fit(model)`
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            separate_signature: true
            line_length: 1000  # The browser wraps a signature.
            docstring_section_style: list
            show_source: false
            show_bases: false
            members_order: source
            merge_init_into_class: true
            filters: ["!^_"]
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
