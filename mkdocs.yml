site_name: bayesbandit
theme:
  name: readthedocs
  highlightjs: false
extra_css: [site.css]
strict: true
validation:
  omitted_files: warn
  anchors: warn
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__
not_in_nav: files/
markdown_extensions: [pymdownx.superfences, pymdownx.highlight]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            separate_signature: true
            show_bases: false
            docstring_style: numpy
            docstring_section_style: list
nav:
  - Home: index.md
  - verdict.md
  - trust.md
  - Tutorials: [tutorial-decay.md, tutorial-fatigue.md, tutorial-indices.md, tutorial-loop.md, tutorial-workflow.md, tutorial-learners.md, tutorial-own-problem.md]
  - Fitting a log: [nudging.md, recharging.md, restless.md, fatigue.md, logs.md, priors.md]
  - Before and after: [size.md, backtest.md, trial.md, comparing.md, own-learner.md, gymnasium.md]
  - Deciding: [live.md, people.md, service.md]
  - Methods: [curves.md, transitions.md, nudging-maths.md, recharging-maths.md, restless-maths.md]
  - Evidence: [studies.md, benchmarks.md]
  - Reference: [glossary.md, api.md, reference.md, format.md, architecture.md]
