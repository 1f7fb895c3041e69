# @package _global_
defaults:
  - /model@estimators.future_1: subspace
  - /model@estimators.future_3: subspace
  - /model@estimators.cva: subspace
  - /model@estimators.gls: subspace
  - /model@estimators.aic: subspace
  - /model@estimators.hq: subspace
  - /model@estimators.bic: subspace
  - /model@estimators.rank_1: subspace
  - /model@estimators.rank_3: subspace
  - override /design: subspace
  - _self_

title: Intervals and order selection of the subspace method
description: >-
  Two factors drive six series. coverage is the share of 95% intervals that hold the true state, and root_error
  the mean distance of the transition matrix's eigenvalues from the true ones. The information criteria and the
  rank tests, with futures of 1 and 3 periods, choose among 1 to 6 factors.

replications: 1000
design:
  n_series: 6
estimators:
  future_1: { past: 3 }
  future_3: { past: 3, future: 3 }
  cva: { past: 3, future: 3, weighting: cva }
  gls: { past: 3, future: 3, gls: true }
  aic: { past: 3, n_factors: aic }
  hq: { past: 3, n_factors: hq }
  bic: { past: 3, n_factors: bic }
  rank_1: { past: 3, n_factors: rank }
  rank_3: { past: 3, future: 3, n_factors: rank, max_factors: 6 }
grid:
  design.n_periods: [200, 800, 3200]
metrics:
  effort: null
  inference: { _target_: torchfactor.evaluation.subspace.inference }
show: [coverage, root_error, order_correct]
