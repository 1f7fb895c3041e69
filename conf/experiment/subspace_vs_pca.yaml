# @package _global_
defaults:
  - /model@estimators.pca: pca
  - /model@estimators.subspace: subspace
  - /model@estimators.ridge: subspace
  - /model@estimators.dynamic: dynamic
  - override /design: subspace
  - _self_

title: Subspace factors against principal components and dynamic EM
description: >-
  Panels follow the state space model of Kapetanios (2002). state_r2 is the share of the next period's state
  that the factors span; those of dynamic are smoothed, and so have seen later periods. forecast_ratio is the
  expected squared error of a one-step forecast over that of the true model; pca forecasts by a VAR(1) in its
  factors. ridge is the subspace method with a regularised projection. With 200 series, subspace is plain PCA.
  transient is the variance of a common shock with no dynamics, which PCA mistakes for a factor.

replications: 300
estimators:
  ridge: { ridge: auto }
  dynamic: { start: pca } # so that it owes nothing to the method that it is compared with
grid:
  design.transient: [0.0, 2.0]
  design.persistence: [0.5, 0.9]
  design.n_periods: [50, 200]
  design.n_series: [10, 40, 200]
metrics:
  recovery: null # It compares factors of the same date, which mean different things here.
  prediction: { _target_: torchfactor.evaluation.subspace.prediction }
timing: true
comparisons:
  ridge - subspace: [state_r2, forecast_ratio]
  ridge - pca: [state_r2, forecast_ratio]
show: [state_r2, forecast_ratio, seconds]
