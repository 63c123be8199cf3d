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
  - Any statistic: any-statistic.md
  - Files and large data: files.md
  - Coming from R or Stata: from-r-and-stata.md
  - Reference: api.md
  - Stored formats: saving.md
  - Methods: methods.md
  - Evidence: evidence.md
  - Simulation and replication: replication.md
  - Performance: performance.md
  - Architecture: architecture.md
