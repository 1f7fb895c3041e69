# @package _global_
defaults:
  - override /model: hierarchical
  - override /data: file
  - override /task: study
  - _self_

study:
  _target_: torchfactor.runs.studies.hierarchical.housing
  model: ${model}
  variants:
    random_start: { start: random }
    default_priors: { prior_loading_var: auto, prior_dof: 1.0, prior_scale: 0.04 }
    one_factor: { n_block_factors: 1, leaders: { South: VA, Northeast: NY, Midwest: OH, West: CA } }
  shock: { Northeast: -0.01 } # in log growth: prices there fall by 1%
data:
  layout: long
  header: false
  keys: 1
  dates: [2, 3]
  frequency: Q
  codes: 5
  start: 1985Q1 # before this, small states' indexes rest on few sales and swing widely
model:
  blocks: # the Census regions
    South: [AL, AR, DC, DE, FL, GA, KY, LA, MD, MS, NC, OK, SC, TN, TX, VA, WV]
    Northeast: [CT, MA, ME, NH, NJ, NY, PA, RI, VT]
    Midwest: [IA, IL, IN, KS, MI, MN, MO, ND, NE, OH, SD, WI]
    West: [AK, AZ, CA, CO, HI, ID, MT, NM, NV, OR, UT, WA, WY]
  leaders: # a large state, and then one with a cycle of its own
    South: [VA, TX]
    Northeast: [NY, PA]
    Midwest: [OH, IA]
    West: [CA, UT]
  n_block_factors: 2
  loading_lags: 2
  thin: 50
  leader_rule: first
  start: components
  prior_loading_var: 1.0 # the paper's priors
  prior_dof: 4.0
  prior_scale: 0.01
