# @package _global_
defaults:
  - /model@estimators.adl: disaggregation
  - /model@estimators.single_index: coincident
  - /model@estimators.two_indexes: coincident
  - override /design: coincident
  - _self_

title: Monthly GDP from three models
description: >-
  The two-index model of Frale (2008, Table 3) is simulated, and GDP is shown to the estimators by quarter only.
  coverage is the share of months whose 95% band holds the truth. The nowcast is of the last quarter, whose GDP
  is not published. true_parameters is the two-index model with nothing to estimate but the starting levels.

replications: 500
estimators:
  adl: { method: adl, differences: 1, trend: true, ratio: 3 }
  single_index:
    ratios: [1, 1, 3]
    tol: 1.0e-6
    _inputs_: { data: hard }
  two_indexes:
    indexes: from_design
    ratios: [1, 1, 1, 1, 1, 3]
    cumulate: [2, 3, 4]
    n_starts: 4
    tol: 1.0e-6
  true_parameters:
    _target_: torchfactor.evaluation.disaggregation.TrueParameters
    model:
      _target_: torchfactor.CoincidentIndex
      indexes: [[2, "${design.theta}"], [2, 0.0]]
      ratios: [1, 1, 1, 1, 1, 3]
      cumulate: [2, 3, 4]
grid:
  design.n_periods: [144, 288]
metrics:
  recovery: null
  forecasts: null
  monthly: { _target_: torchfactor.evaluation.disaggregation.monthly }
comparisons:
  two_indexes / adl: [monthly_rmse]
  two_indexes / single_index: [monthly_rmse]
show: [monthly_rmse, coverage, nowcast_mse, nowcast_coverage]
