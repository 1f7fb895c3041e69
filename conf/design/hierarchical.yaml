# @package _global_
design:
  _target_: torchfactor.designs.hierarchical.HierarchicalDesign
  n_periods: 191
  block_sizes: [10, 10, 10, 10] # a list in place of a number makes sub-blocks
  n_factors: 1
  n_block_factors: 1
  loading_lags: 0
  factor_ar: 0.8
  factor_var: 0.15
  block_ar: 0.3 # or by block and factor, as in {"1": [0.1, 0.4], "*": 0.3}
  block_var: 0.3
  idiosyncratic_ar: 0.2
  idiosyncratic_var: 0.6
  loading_sd: 0.4
  loading_mean: 0.6
  loading_decay: 0.5
  missing: 0.0
  holdout: 0

metrics:
  hierarchy: { _target_: torchfactor.evaluation.hierarchical.hierarchy, level: 0.9, by_block: false }
