# @package _global_
defaults:
  - /model@estimators.spectral: grouped
  - /model@estimators.kmeans: grouped
  - override /design: grouped
  - _self_

title: The default start against the paper's
description: Panel A of Table 1, fitted from the default start and from a single k-means start.
replications: 500
estimators:
  kmeans: { start: kmeans, n_starts: 1, prune_groups: false }
grid:
  design.n_periods: [150, 250]
  design.group_size: [50, 100]
  design.incomplete_share: [0.1, 0.2]
metrics:
  selection: { _target_: torchfactor.evaluation.grouped.selection }
  recovery: null
show: [groups_correct, common_correct, rank1_correct, misplaced]
published:
  source: Camacho and Lopez-Buenache (2021), Table 1, Panel A
  keys: [design.n_periods, design.group_size, design.incomplete_share]
  columns:
    - { estimator: kmeans, metric: groups_under, scale: 100 }
    - { estimator: kmeans, metric: groups_correct, scale: 100 }
    - { estimator: kmeans, metric: common_under, scale: 100 }
    - { estimator: kmeans, metric: common_correct, scale: 100 }
    - { estimator: kmeans, metric: rank1_under, scale: 100 }
    - { estimator: kmeans, metric: rank1_correct, scale: 100 }
    - { estimator: kmeans, metric: rank2_under, scale: 100 }
    - { estimator: kmeans, metric: rank2_correct, scale: 100 }
    - { estimator: kmeans, metric: rank3_under, scale: 100 }
    - { estimator: kmeans, metric: rank3_correct, scale: 100 }
    - { estimator: kmeans, metric: group1_lost, scale: 100 }
    - { estimator: kmeans, metric: group1_gained, scale: 100 }
    - { estimator: kmeans, metric: group2_lost, scale: 100 }
    - { estimator: kmeans, metric: group2_gained, scale: 100 }
    - { estimator: kmeans, metric: group3_lost, scale: 100 }
    - { estimator: kmeans, metric: group3_gained, scale: 100 }
  rows:
    - [150, 50, 0.1, 5.8, 86.8, 0, 100, 0, 82.2, 0, 84.8, 0, 82.0, 1.4, 1.3, 1.2, 1.3, 1.4, 1.3]
    - [150, 50, 0.2, 6.5, 84.8, 0, 100, 0, 81.8, 0, 83.0, 0, 77.4, 2.0, 2.1, 1.8, 2.0, 2.1, 1.8]
    - [150, 100, 0.1, 1.6, 94.2, 0, 100, 0, 92.8, 0, 92.4, 0, 93.4, 0.8, 0.9, 0.7, 0.7, 0.8, 0.7]
    - [150, 100, 0.2, 2.2, 93.2, 0, 100, 0, 91.2, 0, 90.4, 0, 90.4, 1.3, 1.1, 1.2, 1.3, 1.0, 1.2]
    - [250, 50, 0.1, 6.8, 84.8, 0, 100, 0, 89.1, 0, 83.2, 0, 81.8, 1.9, 1.7, 2.1, 1.5, 1.9, 1.7]
    - [250, 50, 0.2, 8.6, 82.2, 0, 100, 0, 80.1, 0, 80.6, 0, 80.1, 2.1, 2.2, 2.0, 1.9, 2.2, 2.1]
    - [250, 100, 0.1, 1.8, 93.2, 0, 100, 0, 93.8, 0, 92.8, 0, 91.8, 0.9, 0.9, 0.8, 0.8, 0.9, 0.8]
    - [250, 100, 0.2, 3.2, 91.0, 0, 100, 0, 89.4, 0, 90.2, 0, 90.0, 1.2, 1.2, 1.2, 1.2, 1.1, 1.3]
