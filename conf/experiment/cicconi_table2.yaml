# @package _global_
defaults:
  - /model@estimators.block: block
  - /model@estimators.pca: pca
  - /model@estimators.static: static
  - override /design: block
  - _self_

title: "Cicconi (2008), Table 2: the size of the blocks"
description: >-
  The larger the blocks, the more series principal components (pca) and quasi maximum likelihood (static)
  need to match exact maximum likelihood (block).

replications: 1000
estimators:
  block: { stopping: angle } # the paper's rule
  static: { tol: 1.0e-9, max_iter: 2000 } # as close to its maximum as the paper's angle rule gets
grid:
  design.block_size: [10, 5, 2]
  design.n_series: [20, 50, 100, 150, 200, 250]
metrics:
  recovery: { centre: false } # the paper's statistic has no constant
comparisons:
  block / pca: [trace_r2]
  block / static: [trace_r2]
show: [trace_r2]
statistic: median
published:
  source: Cicconi (2008), Table 2
  keys: [design.n_periods, design.block_size, design.n_series]
  columns:
    - { estimator: block, metric: trace_r2, statistic: median, tolerance: 0.012 }
    - { estimator: block / pca, metric: trace_r2, statistic: median, tolerance: 0.004 }
    - { estimator: block / static, metric: trace_r2, statistic: median, tolerance: 0.004 }
  rows:
    - [100, 10, 20, 0.94, [1.286, 0.1286], [2.018, 0.2018]]
    - [100, 10, 50, 0.97, 1.035, 1.027]
    - [100, 10, 100, 0.98, 1.014, 1.012]
    - [100, 10, 150, 0.98, 1.009, 1.007]
    - [100, 10, 200, 0.99, 1.006, 1.005]
    - [100, 10, 250, 0.99, 1.005, 1.004]
    - [100, 5, 20, 0.93, [1.076, 0.012], [1.062, 0.012]]
    - [100, 5, 50, 0.97, 1.023, 1.019]
    - [100, 5, 100, 0.98, 1.011, 1.009]
    - [100, 5, 150, 0.98, 1.007, 1.006]
    - [100, 5, 200, 0.98, 1.005, 1.004]
    - [100, 5, 250, 0.99, 1.004, 1.003]
    - [100, 2, 20, 0.92, [1.033, 0.012], [1.033, 0.012]]
    - [100, 2, 50, 0.96, 1.012, 1.009]
    - [100, 2, 100, 0.98, 1.006, 1.005]
    - [100, 2, 150, 0.98, 1.004, 1.003]
    - [100, 2, 200, 0.98, 1.003, 1.002]
    - [100, 2, 250, 0.99, 1.003, 1.002]
