# @package _global_
defaults:
  - override /data: file
  - override /task: study
  - _self_

study:
  _target_: torchfactor.runs.studies.forecasts.camacho.all_series
  models:
    stock_watson: { _target_: torchfactor.PCA, n_factors: pcp2, max_factors: 8 }
    # The paper's structure; each origin finds the groups and their numbers of factors.
    grouped: { _target_: torchfactor.GroupedFactor, n_groups: 2, n_factors: 0, max_group_factors: 8, n_starts: 64 }
    # Two checks: the number of groups chosen at each origin too, and as few common factors as a group has.
    any_groups: # by the paper's PIC alone
      { _target_: torchfactor.GroupedFactor, n_factors: 0, max_groups: 5, max_group_factors: 8, n_starts: 64, prune_groups: false }
    four_factors: { _target_: torchfactor.PCA, n_factors: 4 }
  start: 2005Q4
  end: 2019Q3
  lags: 4
  predictor_lags: 4
  outliers: 10
  headline: [GDPC1, INDPRO, UNRATE, FEDFUNDS, CPIAUCSL, PCECTPI, GDPCTPI, PPIACO]
  chunk_size: null
  published: # Camacho and Lopez-Buenache (2021), section 4.2; the second is "almost 80%"
    grouped / stock_watson: [75, 80]
data:
  start: 1959Q3
  end: 2019Q4
