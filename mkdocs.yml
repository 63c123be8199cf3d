site_name: dyadreg
site_description: Inference for regressions on pairs
theme:
  name: readthedocs
  highlightjs: false
nav:
  - Tutorial: index.md
  - Install: install.md
  - Variances and clusters: variances.md
  - Formulas and samples: formulas.md
  - Models: models.md
  - After the fit: results.md
  - A gravity paper: gravity.md
  - Networks: networks.md
  - Files: files.md
  - Tables and plots: output.md
  - Saving a fit: saving.md
  - Command line: command-line.md
  - Large data: large-data.md
  - Coming from R or Stata: from-r-and-stata.md
  - For package authors: backend.md
  - API reference: api.md
  - Methods: methods.md
  - Evidence: evidence.md
  - Simulation: simulation.md
  - Replication: replication.md
  - Performance: performance.md
  - Architecture: architecture.md
