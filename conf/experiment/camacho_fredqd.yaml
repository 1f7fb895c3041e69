# @package _global_
defaults:
  - override /model: grouped
  - override /task: study
  - _self_

study:
  _target_: torchfactor.runs.studies.grouped.fredqd
  model: ${model}
  search: { _target_: torchfactor.GroupedFactor, max_groups: 5, penalty_scale: null, prune_groups: false }
  # Files are found under $TORCHFACTOR_DATA.
  vintage: fred/qd_2020Q3.csv
  categories: fred/qd_groups.csv
  recessions: fred/USRECQ.csv
  start: 1959Q3
  end: 2019Q4
model: # the size that the paper selects
  n_groups: 2
  n_factors: 0
  n_group_factors: [4, 3]
