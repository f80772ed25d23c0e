site_name: bayespatial
site_description: Bayesian spatial econometrics on PyMC and ArviZ
use_directory_urls: false # so that the built pages open from a disk
hooks: [docs/tools/hooks.py]
watch: [README.md, CHANGELOG.md, bayespatial, models, notebooks]
exclude_docs: |
  tools/
  figures/tables/
  __pycache__/
  *.py
not_in_nav: models/data/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # the site asks nothing of any other
  palette: { primary: white, accent: blue }
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs, toc.follow]
extra:
  generator: false
extra_css: [style.css]

markdown_extensions:
  - tables
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.snippets: { check_paths: true }
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            filters: ["!^_", "!^(spec|draws)$"]
            inherited_members: true
            separate_signature: true
            line_length: 88
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Home: index.md
  - Getting started: getting-started.md
  - Why our numbers differ: why-numbers-differ.md
  - Guide:
      - Specify:
          - Choosing a model: models.md
          - Tests and probabilities: specification.md
          - Formulas: formulas.md
          - Smooths: smooths.md
          - Weights: weights.md
          - Matching weights to data: matching.md
          - Files of data: files.md
          - Files of weights: weights-files.md
          - Priors: priors.md
          - Simulating: simulation.md
          - Controls: controls.md
      - Fit and report:
          - Sampling: sampling.md
          - Robust intervals: intervals.md
          - Impacts: impacts.md
          - What if, and for whom: what-if.md
          - Impacts between units: impacts-between-units.md
          - Checking a result: checking.md
          - Comparing models: comparison.md
          - Tests of nested models: nested-tests.md
          - Tables for a paper: tables.md
          - Prediction: prediction.md
          - Residuals and maps: residuals.md
          - Reference estimators: reference-estimators.md
          - Standard errors of estimates: standard-errors.md
          - Saving: saving.md
      - Other kinds of data:
          - Panels: panels.md
          - Dynamic panels: dynamic-panels.md
          - Unbalanced panels: unbalanced-panels.md
          - Common factors: factors.md
          - A policy and its spillovers: policy.md
          - Probit, Tobit and counts: outcomes.md
          - Results of choices and counts: outcome-results.md
          - Disease maps and small areas: disease-maps.md
          - Endogenous regressors: endogeneity.md
          - Choosing weights: choosing-weights.md
          - Learning weights: learning-weights.md
          - Several lags: several-lags.md
          - Systems of equations: systems.md
          - A system's results: system-results.md
          - A system's priors and likelihoods: system-priors.md
          - Reference estimators of systems: system-estimators.md
      - Further:
          - From R and spreg: from-r-and-spreg.md
          - Published results: published.md
          - Raw PyMC: raw-pymc.md
          - Many fits: many-fits.md
          - The command line: command-line.md
          - Limits: limits.md
          - Changelog: changelog.md
  - Notebooks:
      - Quick start: notebooks/quickstart.md
      - Panels: notebooks/panels.md
      - A policy that spills over: notebooks/policy.md
      - A disease map: notebooks/disease_map.md
      - Probit and counts: notebooks/outcomes.md
      - The papers:
          - Basile et al.: notebooks/basile.md
          - Debarsy and Ertur: notebooks/debarsy_ertur.md
          - Koroglu and Sun: notebooks/koroglu_sun.md
          - McCloud et al.: notebooks/mccloud.md
      - The papers in plain PyMC:
          - Basile et al.: models/basile.md
          - Debarsy and Ertur: models/debarsy_ertur.md
          - Koroglu and Sun: models/koroglu_sun.md
          - McCloud et al.: models/mccloud.md
  - Figures:
      - Hardware and method: figures/index.md
      - figures/speed.md
      - figures/coverage.md
      - figures/panels.md
      - figures/outcomes.md
      - figures/estimators.md
      - figures/intervals.md
      - figures/unseen.md
      - figures/policy.md
      - figures/calibration.md
      - figures/selection.md
      - figures/learned-weights.md
      - figures/systems.md
  - API reference:
      - Overview: reference/index.md
      - reference/data.md
      - reference/model.md
      - reference/posterior.md
      - reference/estimates.md
      - reference/fit.md
      - reference/comparison.md
      - reference/selection.md
      - reference/system.md
      - reference/system-estimates.md
      - reference/simulation.md
      - reference/pymc.md
      - reference/errors.md
  - Contributing: contributing.md
