# @package _global_
defaults:
  - /model@estimators.grouped: grouped
  - override /design: grouped
  - _self_

title: Choosing the groups and the numbers of factors
description: >-
  Three groups with three factors each and one common factor; a share of the series miss a third of their
  periods. The variants are the paper's Panels A to D. Scores of ranks and of single groups count only the
  replications with the right number of groups.
replications: 500
grid:
  design.variant: [white, heteroskedastic, serial, dynamic]
  design.n_periods: [150, 250]
  design.group_size: [50, 100]
  design.incomplete_share: [0.1, 0.2]
metrics:
  selection: { _target_: torchfactor.evaluation.grouped.selection }
  recovery: null
show: [groups_correct, common_correct, rank1_correct, misplaced]
published:
  source: Camacho and Lopez-Buenache (2021), Table 1
  keys: [design.variant, design.n_periods, design.group_size, design.incomplete_share]
  columns:
    - { estimator: grouped, metric: groups_under, scale: 100 }
    - { estimator: grouped, metric: groups_correct, scale: 100 }
    - { estimator: grouped, metric: common_under, scale: 100 }
    - { estimator: grouped, metric: common_correct, scale: 100 }
    - { estimator: grouped, metric: rank1_under, scale: 100 }
    - { estimator: grouped, metric: rank1_correct, scale: 100 }
    - { estimator: grouped, metric: rank2_under, scale: 100 }
    - { estimator: grouped, metric: rank2_correct, scale: 100 }
    - { estimator: grouped, metric: rank3_under, scale: 100 }
    - { estimator: grouped, metric: rank3_correct, scale: 100 }
    - { estimator: grouped, metric: group1_lost, scale: 100 }
    - { estimator: grouped, metric: group1_gained, scale: 100 }
    - { estimator: grouped, metric: group2_lost, scale: 100 }
    - { estimator: grouped, metric: group2_gained, scale: 100 }
    - { estimator: grouped, metric: group3_lost, scale: 100 }
    - { estimator: grouped, metric: group3_gained, scale: 100 }
  rows:
    - [white, 150, 50, 0.1, 5.8, 86.8, 0, 100, 0, 82.2, 0, 84.8, 0, 82.0, 1.4, 1.3, 1.2, 1.3, 1.4, 1.3]
    - [white, 150, 50, 0.2, 6.5, 84.8, 0, 100, 0, 81.8, 0, 83.0, 0, 77.4, 2.0, 2.1, 1.8, 2.0, 2.1, 1.8]
    - [white, 150, 100, 0.1, 1.6, 94.2, 0, 100, 0, 92.8, 0, 92.4, 0, 93.4, 0.8, 0.9, 0.7, 0.7, 0.8, 0.7]
    - [white, 150, 100, 0.2, 2.2, 93.2, 0, 100, 0, 91.2, 0, 90.4, 0, 90.4, 1.3, 1.1, 1.2, 1.3, 1.0, 1.2]
    - [white, 250, 50, 0.1, 6.8, 84.8, 0, 100, 0, 89.1, 0, 83.2, 0, 81.8, 1.9, 1.7, 2.1, 1.5, 1.9, 1.7]
    - [white, 250, 50, 0.2, 8.6, 82.2, 0, 100, 0, 80.1, 0, 80.6, 0, 80.1, 2.1, 2.2, 2.0, 1.9, 2.2, 2.1]
    - [white, 250, 100, 0.1, 1.8, 93.2, 0, 100, 0, 93.8, 0, 92.8, 0, 91.8, 0.9, 0.9, 0.8, 0.8, 0.9, 0.8]
    - [white, 250, 100, 0.2, 3.2, 91.0, 0, 100, 0, 89.4, 0, 90.2, 0, 90.0, 1.2, 1.2, 1.2, 1.2, 1.1, 1.3]
    - [heteroskedastic, 150, 50, 0.1, 6.8, 81.6, 0, 100, 0, 81.8, 0, 80.6, 0, 80.6, 1.8, 1.7, 2.2, 2.1, 1.9, 1.8]
    - [heteroskedastic, 150, 50, 0.2, 7.2, 80.2, 0, 100, 0, 80.4, 0, 78.8, 0, 80.1, 1.9, 2.1, 2.1, 1.9, 2.1, 1.9]
    - [heteroskedastic, 150, 100, 0.1, 2.8, 90.6, 0, 100, 0, 91.6, 0, 91.8, 0, 90.2, 1.2, 0.9, 0.8, 1.1, 0.9, 1.1]
    - [heteroskedastic, 150, 100, 0.2, 3.2, 89.4, 0, 100, 0, 89.4, 0, 89.6, 0, 89.8, 1.6, 1.1, 1.3, 1.5, 1.2, 1.3]
    - [heteroskedastic, 250, 50, 0.1, 7.1, 79.8, 0, 100, 0, 80.1, 0, 80.6, 0, 80.1, 1.9, 1.8, 2.1, 2.1, 1.9, 1.9]
    - [heteroskedastic, 250, 50, 0.2, 8.6, 76.8, 0, 100, 0, 76.4, 0, 78.6, 0, 78.8, 2.1, 2.1, 1.9, 2.1, 2.1, 1.9]
    - [heteroskedastic, 250, 100, 0.1, 4.6, 87.8, 0, 100, 0, 89.6, 0, 90.2, 0, 89.6, 1.3, 1.2, 1.1, 0.8, 1.1, 0.2]
    - [heteroskedastic, 250, 100, 0.2, 6.2, 84.8, 0, 100, 0, 87.8, 0, 88.6, 0, 86.8, 1.3, 1.3, 1.2, 1.9, 1.3, 1.6]
    - [serial, 150, 50, 0.1, 7.2, 79.8, 0, 100, 0, 80.8, 0, 78.8, 0, 80.1, 1.9, 1.9, 2.1, 2.2, 1.9, 2.0]
    - [serial, 150, 50, 0.2, 8.1, 77.8, 0, 100, 0, 78.6, 0, 78.2, 0, 77.5, 2.1, 2.2, 2.3, 2.1, 2.2, 1.9]
    - [serial, 150, 100, 0.1, 3.6, 87.2, 0, 100, 0, 90.1, 0, 90.4, 0, 90.6, 1.1, 1.1, 0.9, 0.8, 1.2, 1.1]
    - [serial, 150, 100, 0.2, 4.1, 83.4, 0, 100, 0, 87.6, 0, 88.2, 0, 90.2, 1.3, 1.2, 1.4, 1.5, 1.1, 1.4]
    - [serial, 250, 50, 0.1, 8.6, 78.8, 0, 100, 0, 78.8, 0, 81.2, 0, 80.2, 1.9, 2.0, 2.0, 2.1, 2.1, 1.9]
    - [serial, 250, 50, 0.2, 9.4, 72.8, 0, 100, 0, 75.2, 0, 74.8, 0, 76.2, 2.2, 2.1, 2.0, 2.2, 1.9, 2.1]
    - [serial, 250, 100, 0.1, 5.2, 83.6, 0, 100, 0, 90.1, 0, 89.2, 0, 89.8, 1.2, 1.1, 1.2, 0.9, 1.9, 1.1]
    - [serial, 250, 100, 0.2, 6.4, 81.2, 0, 100, 0, 86.8, 0, 88.6, 0, 84.6, 1.4, 1.4, 1.1, 1.1, 1.4, 1.8]
    - [dynamic, 150, 50, 0.1, 7.8, 79.4, 0, 100, 0, 80.2, 0, 79.4, 0, 80.0, 1.8, 2.1, 2.0, 2.1, 1.9, 1.9]
    - [dynamic, 150, 50, 0.2, 8.2, 76.4, 0, 100, 0, 77.8, 0, 77.2, 0, 77.4, 2.2, 2.1, 2.4, 2.2, 2.1, 2.0]
    - [dynamic, 150, 100, 0.1, 3.8, 86.8, 0, 100, 0, 90.4, 0, 90.4, 0, 90.6, 0.9, 1.2, 1.8, 0.9, 1.3, 1.0]
    - [dynamic, 150, 100, 0.2, 4.2, 82.2, 0, 100, 0, 87.6, 0, 89.4, 0, 87.2, 1.2, 1.4, 1.5, 1.6, 1.2, 1.3]
    - [dynamic, 250, 50, 0.1, 8.6, 78.6, 0, 100, 0, 80.2, 0, 80.1, 0, 80.0, 1.8, 2.1, 2.1, 1.9, 1.9, 1.9]
    - [dynamic, 250, 50, 0.2, 9.6, 72.4, 0, 100, 0, 77.2, 0, 74.2, 0, 74.6, 2.3, 2.2, 2.1, 1.9, 1.8, 2.1]
    - [dynamic, 250, 100, 0.1, 5.8, 82.2, 0, 100, 0, 89.6, 0, 88.2, 0, 88.8, 1.1, 1.3, 1.3, 1.2, 0.9, 1.3]
    - [dynamic, 250, 100, 0.2, 6.2, 80.6, 0, 100, 0, 87.2, 0, 87.2, 0, 87.6, 1.5, 1.6, 1.2, 1.1, 1.3, 1.4]
