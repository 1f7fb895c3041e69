# @package _global_
defaults:
  - /model@estimators.pca: pca
  - /model@estimators.static: static
  - /model@estimators.dynamic: dynamic
  - _self_

title: Three estimators of the same factors
description: >-
  Two persistent factors drive noisy series, and a tenth of the cells are missing. Weighting series by their
  precision (static) and smoothing over time (dynamic) matter most when the series are few.

replications: 1000
design:
  n_periods: 100
  persistence: 0.8
  missing: 0.1
grid:
  design.n_series: [10, 25, 50]
comparisons:
  dynamic / pca: [trace_r2, common_mse, imputed_mse]
show: [trace_r2, common_mse, imputed_mse, iterations]
