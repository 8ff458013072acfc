site_name: jaxkf
strict: true
theme:
  name: readthedocs
  highlightjs: false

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
  - Models:
      - Models and conventions: guides/conventions.md
      - Ready models and data: guides/problems.md
      - Noise that is not Gaussian: guides/densities.md
      - Continuous time: guides/continuous-time.md
      - Rotations: guides/rotations.md
      - Bounds on the states: guides/bounds.md
      - Precision: guides/precision.md
  - Learning:
      - Learning from data: guides/learning.md
      - Optimisers and long runs: guides/optimisers.md
      - Families, risk and design: guides/worlds.md
      - Priors and posteriors: guides/priors.md
      - Predicting far ahead: guides/horizons.md
      - Learned filters: guides/learned-filters.md
  - Guides:
      - Time series: guides/time-series.md
      - System identification: guides/identification.md
      - Navigation: guides/navigation.md
      - Sensors with their own clocks: guides/sensors.md
      - Live tracking: guides/live.md
      - Monte Carlo studies: guides/monte-carlo.md
  - Methods:
      - Choosing a method: methods/choosing.md
      - The Gaussian family: methods/gaussian-family.md
      - Counts and other densities: methods/counts.md
      - Ensembles: methods/ensembles.md
      - Particle filters: methods/particles.md
      - Writing your own method: guides/own-method.md
  - The five published methods:
      - Gain tables: methods/gain-tables.md
      - Extended least squares: methods/least-squares.md
      - Regularised Kalman-Bucy: methods/kalman-bucy.md
      - Spline filters: methods/splines.md
      - Higher moments: methods/moments.md
  - Files:
      - Command line: guides/command-line.md
      - Saving: guides/saving.md
      - Export to C: guides/export.md
  - Performance: studies/performance.md
  - On a GPU: guides/gpu.md
  - Reference: reference.md
  - Changelog: changelog.md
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
