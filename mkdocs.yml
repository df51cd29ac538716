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
  - statuses.md
  - bounds.md
  - constraints.md
  - manifolds.md
  - sweeps.md
  - compiling.md
  - hard-problems.md
  - long-solves.md
  - derivatives.md
  - choosing.md
  - training.md
  - migrating.md
  - upgrading.md
  - own-rule.md
  - profiles.md
  - papers.md
  - rules.md
  - method.md
  - benchmarks.md
  - api.md
  - architecture.md
