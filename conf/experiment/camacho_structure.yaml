# @package _global_
defaults:
  - /model@estimators.three_groups: grouped
  - /model@estimators.free: grouped
  - override /design: grouped
  - _self_

title: Common and group factors, or group factors alone?
description: >-
  How often the PIC finds the structure of data with and without a common factor: given three groups, as in the
  paper, and with their number free.
replications: 500
estimators:
  three_groups: { n_groups: 3 }
grid:
  design.n_factors: [1, 0]
metrics:
  selection: { _target_: torchfactor.evaluation.grouped.selection }
  recovery: null
show: [structure_correct, common_correct, groups_correct]
published:
  source: Camacho and Lopez-Buenache (2021), section 3
  keys: [design.n_factors]
  columns:
    - { estimator: three_groups, metric: structure_correct, scale: 100 }
  rows:
    - [1, 91]
    - [0, 100]
