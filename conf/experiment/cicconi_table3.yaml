# @package _global_
defaults:
  - /model@estimators.block: block
  - /model@estimators.pca: pca
  - /model@estimators.static: static
  - override /design: block
  - _self_

title: "Cicconi (2008), Table 3: blocks that are not there"
description: >-
  The data follow an exact factor model, yet the block estimator assumes blocks of five. It loses next to
  nothing against the right model (static).

replications: 1000
estimators:
  block: { stopping: angle } # the paper's rule
  static: { tol: 1.0e-9, max_iter: 2000 } # as close to its maximum as the paper's angle rule gets
design:
  block_factors: false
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
  source: Cicconi (2008), Table 3
  keys: [design.n_periods, design.block_size, design.n_series]
  columns:
    - { estimator: block, metric: trace_r2, statistic: median, tolerance: 0.012 }
    - { estimator: block / pca, metric: trace_r2, statistic: median, tolerance: 0.004 }
    - { estimator: block / static, metric: trace_r2, statistic: median, tolerance: 0.004 }
  rows:
    - [50, 5, 20, [0.95, 0.02], [1.008, 0.012], [0.998, 0.012]]
    - [50, 5, 50, [0.98, 0.02], 1.004, 0.999]
    - [50, 5, 100, [0.98, 0.02], 1.002, 1.000]
    - [50, 5, 150, [0.99, 0.02], 1.001, 1.000]
    - [50, 5, 200, [0.99, 0.02], 1.001, 1.000]
    - [50, 5, 250, [0.99, 0.02], 1.001, 1.000]
    - [100, 5, 20, 0.96, [1.010, 0.012], [0.999, 0.012]]
    - [100, 5, 50, 0.98, 1.004, 1.000]
    - [100, 5, 100, 0.99, 1.002, 1.000]
    - [100, 5, 150, 0.99, 1.002, 1.000]
    - [100, 5, 200, 0.99, 1.001, 1.000]
    - [100, 5, 250, 0.99, 1.001, 1.000]
    - [150, 5, 20, 0.96, [1.011, 0.012], [0.999, 0.012]]
    - [150, 5, 50, 0.98, 1.005, 1.000]
    - [150, 5, 100, 0.99, 1.002, 1.000]
    - [150, 5, 150, 0.99, 1.002, 1.000]
    - [150, 5, 200, 0.99, 1.001, 1.000]
    - [150, 5, 250, 0.99, 1.001, 1.000]
