site_name: jaxcg
site_description: Nonlinear conjugate gradient minimisation in JAX
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - fitting.md
  - choosing.md
  - statuses.md
  - method.md
  - sweeps.md
  - features.md
  - constraints.md
  - manifolds.md
  - training.md
  - migrating.md
  - own-rule.md
  - profiles.md
  - papers.md
  - rules.md
  - benchmarks.md
  - api.md
  - architecture.md
