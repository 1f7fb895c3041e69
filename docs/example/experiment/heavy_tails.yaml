# @package _global_
defaults:
  - override /design: null
  - _self_

title: Clipping against heavy tails
replications: 500
design: { _target_: heavy_tails.HeavyTails, n_series: 30, degrees: 3 }
estimators:
  pca: { _target_: torchfactor.PCA, n_factors: 1 }
  clipped: { _target_: heavy_tails.ClippedPCA, reach: 3.0 }
metrics:
  lost: { _target_: heavy_tails.lost }
grid:
  design.degrees: [1, 2, 3, 8]
comparisons:
  clipped - pca: [trace_r2]
show: [trace_r2, lost]
