# @package _global_
defaults:
  - /model@estimators.grouped: grouped
  - /model@estimators.pca: pca
  - override /design: grouped
  - _self_

title: Imputation against the EM algorithm of Stock and Watson (2002)
description: >-
  Errors in the hidden cells of Panel A's design. The grouped model chooses its own size; principal components
  are given the true total of ten factors.
replications: 500
estimators:
  pca: { n_factors: 10, restandardize: false }
grid:
  design.n_periods: [150, 250]
  design.group_size: [50, 100]
  design.incomplete_share: [0.1, 0.2]
metrics:
  recovery: null
  imputation: { _target_: torchfactor.evaluation.grouped.imputation }
comparisons:
  grouped < pca: [imputed_mse]
  grouped / pca: [imputed_mse]
show: [imputed_mse]
published:
  source: Camacho and Lopez-Buenache (2021), Table 2
  keys: [design.n_periods, design.group_size, design.incomplete_share]
  columns:
    - { estimator: grouped < pca, metric: imputed_mse, scale: 100 }
  rows:
    - [150, 50, 0.1, 88.2]
    - [150, 50, 0.2, 82.4]
    - [150, 100, 0.1, 96.8]
    - [150, 100, 0.2, 95.4]
    - [250, 50, 0.1, 85.4]
    - [250, 50, 0.2, 81.2]
    - [250, 100, 0.1, 94.7]
    - [250, 100, 0.2, 92.8]
