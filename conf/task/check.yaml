# @package _global_
# Run every estimator on the chosen device against the CPU's tensor path, and time it.
task:
  _target_: torchfactor.runs.check.check
  scope: command

only: null # names of cases; by default all
panels: null # the batch that is timed; by default 256 on a CPU and 4,096 on a GPU

# Iterations are fixed, so that both sides stop at the same point. `compare` lists fields of the fit;
# `share` is the part of `panels` that a slow estimator is timed on; `close_calls` is how many of the 11
# compared panels may differ in float32, for an estimator that makes discrete choices.
# `in_float32` changes options of the model in that precision.
# A model that has no case here is given one; see docs/extending.md.
cases:
  pca:
    design: &dynamic { _target_: torchfactor.designs.dynamic.DynamicDesign, missing: 0.1 }
    model: { _target_: torchfactor.PCA, n_factors: 2, max_iter: 10, tol: 0 }
    compare: [fitted, explained]
  static:
    design: *dynamic
    model: { _target_: torchfactor.StaticFactor, n_factors: 2, max_iter: 10, tol: 0 }
    compare: [fitted, loglik]
  dynamic:
    design: *dynamic
    model: { _target_: torchfactor.DynamicFactor, n_factors: 2, max_iter: 10, tol: 0 }
    compare: [fitted, loglik]
  dynamic_ar1:
    design: { _target_: torchfactor.designs.dynamic.DynamicDesign, missing: 0.02, missing_pattern: ragged }
    model: { _target_: torchfactor.DynamicFactor, n_factors: 2, idiosyncratic: ar1, max_iter: 10, tol: 0 }
    compare: [fitted, loglik]
  block:
    design: { _target_: torchfactor.designs.block.BlockDesign }
    model: { _target_: torchfactor.BlockFactor, blocks: from_design, max_iter: 10, tol: 0 }
    in_float32: { max_iter: 4 } # by the tenth iteration, rounding alone comes near the limit
    compare: [fitted, loglik]
  grouped:
    design: { _target_: torchfactor.designs.grouped.GroupedDesign, n_periods: 80, group_size: 20, n_group_factors: 2 }
    model: { _target_: torchfactor.GroupedFactor, n_groups: 3, n_factors: 1, n_group_factors: 2, n_starts: 4 }
    compare: [fitted, groups]
    close_calls: 2
    share: 0.25
  markov:
    design: { _target_: torchfactor.designs.dynamic.DynamicDesign, n_series: 1, n_factors: 1, persistence: 0.9 }
    model: { _target_: torchfactor.MarkovSwitching, n_starts: 1, max_iter: 10, tol: 0 }
    compare: [probabilities, loglik]
  subspace:
    design: { _target_: torchfactor.designs.subspace.SubspaceDesign }
    model: { _target_: torchfactor.Subspace, n_factors: 2, past: 2, future: 2 }
    compare: [fitted]
  hierarchical:
    design: { _target_: torchfactor.designs.hierarchical.HierarchicalDesign, n_periods: 60 }
    model:
      { _target_: torchfactor.HierarchicalFactor, blocks: from_design, draws: 8, burn_in: 2, thin: 1, chains: 1, rhat_limit: 1.0e+9 }
    compare: [fitted, factors]
  disaggregation:
    design: &coincident { _target_: torchfactor.designs.coincident.CoincidentDesign, n_periods: 72 }
    model: { _target_: torchfactor.Disaggregation, ratio: 3, rho: 0.7 }
    compare: [values, standard_errors, loglik]
  coincident:
    design: *coincident
    model:
      { _target_: torchfactor.CoincidentIndex, ratios: [1, 1, 3], n_starts: 1, max_iter: 2, tol: 0, _inputs_: { data: hard } }
    compare: [values, loglik]
    share: 0.25
