# @package _global_
defaults:
  - /model@estimators.block: block
  - /model@estimators.pca: pca
  - /model@estimators.static: static
  - override /design: block
  - _self_

title: "Cicconi (2008), Table 1: accuracy of the common factor"
description: >-
  One common factor, and blocks of five series with a factor each. Exact maximum likelihood (block) against
  principal components (pca) and quasi maximum likelihood (static), which both ignore the blocks.

replications: 1000
estimators:
  block: { stopping: angle } # the paper's rule
  static: { tol: 1.0e-9, max_iter: 2000 } # as close to its maximum as the paper's angle rule gets
grid:
  design.n_periods: [50, 100, 150]
  design.n_series: [20, 50, 100, 150, 200, 250]
metrics:
  recovery: { centre: false } # the paper's statistic has no constant
comparisons:
  block / pca: [trace_r2]
  block / static: [trace_r2]
show: [trace_r2]
statistic: median
published:
  source: Cicconi (2008), Table 1
  keys: [design.n_periods, design.block_size, design.n_series]
  columns:
    - { estimator: block, metric: iterations, statistic: median }
    - { estimator: block, metric: trace_r2, statistic: median, tolerance: 0.012 }
    - { estimator: block / pca, metric: trace_r2, statistic: median, tolerance: 0.004 }
    - { estimator: block / static, metric: trace_r2, statistic: median, tolerance: 0.004 }
  rows:
    - [50, 5, 20, 61, [0.92, 0.02], [1.082, 0.012], [1.073, 0.012]]
    - [50, 5, 50, 36, [0.96, 0.02], 1.025, 1.021]
    - [50, 5, 100, 27, [0.97, 0.02], 1.011, 1.009]
    - [50, 5, 150, 23, [0.97, 0.02], 1.007, 1.006]
    - [50, 5, 200, 21, [0.97, 0.02], 1.005, 1.004]
    - [50, 5, 250, 20, [0.97, 0.02], 1.004, 1.004]
    - [100, 5, 20, 58, 0.93, [1.076, 0.012], [1.062, 0.012]]
    - [100, 5, 50, 34, 0.97, 1.023, 1.019]
    - [100, 5, 100, 26, 0.98, 1.011, 1.009]
    - [100, 5, 150, 22, 0.98, 1.007, 1.006]
    - [100, 5, 200, 20, 0.99, 1.005, 1.004]
    - [100, 5, 250, 19, 0.99, 1.004, 1.003]
    - [150, 5, 20, 55, 0.94, [1.076, 0.012], [1.058, 0.012]]
    - [150, 5, 50, 33, 0.97, 1.023, 1.019]
    - [150, 5, 100, 25, 0.98, 1.010, 1.008]
    - [150, 5, 150, 22, 0.99, 1.007, 1.006]
    - [150, 5, 200, 20, 0.99, 1.005, 1.004]
    - [150, 5, 250, 18, 0.99, 1.004, 1.003]
