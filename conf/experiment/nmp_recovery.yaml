# @package _global_
defaults:
  - /model@estimators.hierarchical: hierarchical
  - /model@estimators.default_priors: hierarchical
  - /model@estimators.matched_priors: hierarchical
  - /model@estimators.pca: pca
  - override /design: hierarchical
  - _self_

title: Recovering a three-block housing model
description: >-
  Section 4.2 of Ng, Moench and Potter (2008) over many panels: blocks of 7, 8 and 18 series, 191 periods, two
  factors per block, two lags, and the dynamics of their Table 3. Their loadings are not published, so each panel
  draws its own, with spreads that give about their shares of variance. Bands have probability 0.9.

replications: 100
chunk_size: 20
design:
  block_sizes: [7, 8, 18]
  n_block_factors: 2
  loading_lags: 2
  factor_ar: 0.945
  factor_var: 0.016
  block_ar: { "1": [-0.007, -0.105], "2": [0.009, -0.251], "3": [0.110, -0.114] }
  block_var: { "1": [0.366, 0.082], "2": [0.310, 0.091], "3": [0.116, 0.040] }
  idiosyncratic_ar: 0.0
  idiosyncratic_var: 0.85
  loading_sd: { common: 0.55, "1": 0.55, "2": 0.55, "3": 0.6 }
  loading_mean: 0.0
  loading_decay: 1.0
estimators: # all with the design's own leaders
  hierarchical: # the paper's priors and 27,000 sweeps
    <<: &shared { standardize: false, leader_rule: first, start: components, chains: 2, draws: 250, thin: 30 }
    thin: 100
    prior_loading_var: 1.0
    prior_dof: 4.0
    prior_scale: 0.01
  default_priors: *shared
  matched_priors: # fixed priors on the scale of the design's own loadings and variances
    { <<: *shared, prior_loading_var: 0.3, prior_dof: 2.0, prior_scale: 0.05 }
metrics:
  hierarchy: { by_block: true }
show: [correlation, block_correlation, coverage, block_coverage, shape_coverage, share_coverage, converged]
published:
  source: Ng, Moench and Potter (2008), section 4.2 and Table 3, for one simulated panel
  keys: []
  columns:
    - { estimator: hierarchical, metric: correlation }
    - { estimator: hierarchical, metric: correlation 1 (1) }
    - { estimator: hierarchical, metric: correlation 2 (1) }
    - { estimator: hierarchical, metric: correlation 3 (1) }
    - { estimator: hierarchical, metric: factor_ar }
    - { estimator: hierarchical, metric: factor_var }
    - { estimator: hierarchical, metric: common share 1 }
    - { estimator: hierarchical, metric: common share 2 }
    - { estimator: hierarchical, metric: common share 3 }
    - { estimator: hierarchical, metric: block share 1 }
    - { estimator: hierarchical, metric: block share 2 }
    - { estimator: hierarchical, metric: block share 3 }
  rows:
    - [0.98, 0.877, 0.965, 0.707, 0.943, 0.012, 0.162, 0.106, 0.121, 0.233, 0.223, 0.119]
