# @package _global_
defaults:
  - /model@estimators.block: block
  - override /design: block
  - _self_

title: "Cicconi (2008), Table 4: computing time"
description: >-
  Seconds per fit, which is a batch's time divided by its panels. The paper's times come from a machine of
  2008, so compare their growth with the number of series and of blocks, not their level.

replications: 1000
timing: true
chunk_size: 200 # batches of one size in every cell
tensorboard: false # watching every iteration would count as time
estimators:
  block: { stopping: angle } # the paper's rule
grid:
  design.block_size: [10, 5, 2]
  design.n_periods: [50, 100, 150]
  design.n_series: [20, 50, 100, 150, 200, 250]
metrics:
  recovery: { centre: false }
show: [seconds, seconds_per_iteration, iterations]
statistic: median
published:
  source: Cicconi (2008), Table 4
  keys: [design.block_size, design.n_periods, design.n_series]
  columns:
    - { estimator: block, metric: seconds, statistic: median }
  rows:
    - [10, 50, 20, 0.23]
    - [10, 50, 50, 0.32]
    - [10, 50, 100, 1.25]
    - [10, 50, 150, 4.23]
    - [10, 50, 200, 11.95]
    - [10, 50, 250, 27.73]
    - [10, 100, 20, 0.23]
    - [10, 100, 50, 0.30]
    - [10, 100, 100, 1.22]
    - [10, 100, 150, 4.54]
    - [10, 100, 200, 11.51]
    - [10, 100, 250, 27.10]
    - [10, 150, 20, 0.24]
    - [10, 150, 50, 0.32]
    - [10, 150, 100, 1.26]
    - [10, 150, 150, 4.54]
    - [10, 150, 200, 11.57]
    - [10, 150, 250, 26.87]
    - [5, 50, 20, 0.21]
    - [5, 50, 50, 0.56]
    - [5, 50, 100, 2.62]
    - [5, 50, 150, 11.34]
    - [5, 50, 200, 28.38]
    - [5, 50, 250, 59.36]
    - [5, 100, 20, 0.20]
    - [5, 100, 50, 0.54]
    - [5, 100, 100, 2.53]
    - [5, 100, 150, 10.78]
    - [5, 100, 200, 27.13]
    - [5, 100, 250, 56.54]
    - [5, 150, 20, 0.19]
    - [5, 150, 50, 0.56]
    - [5, 150, 100, 2.53]
    - [5, 150, 150, 10.64]
    - [5, 150, 200, 26.89]
    - [5, 150, 250, 54.44]
    - [2, 50, 20, 0.15]
    - [2, 50, 50, 0.76]
    - [2, 50, 100, 6.30]
    - [2, 50, 150, 30.67]
    - [2, 50, 200, 88.90]
    - [2, 50, 250, 189.58]
    - [2, 100, 20, 0.14]
    - [2, 100, 50, 0.75]
    - [2, 100, 100, 6.29]
    - [2, 100, 150, 29.67]
    - [2, 100, 200, 87.90]
    - [2, 100, 250, 186.10]
    - [2, 150, 20, 0.15]
    - [2, 150, 50, 0.76]
    - [2, 150, 100, 6.10]
    - [2, 150, 150, 30.57]
    - [2, 150, 200, 87.64]
    - [2, 150, 250, 183.93]
