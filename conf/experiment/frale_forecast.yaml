# @package _global_
defaults:
  - /model@study.adl: disaggregation
  - /model@study.single_index: coincident
  - /model@study.two_indexes: coincident
  - override /data: file
  - override /task: study
  - _self_

study:
  _target_: torchfactor.runs.studies.forecasts.frale.rolling_gdp
  target: gdp
  # Industrial confidence, recent production and order books.
  surveys: [ecs_ind_conf, ecs_ind_prod_rec_m, ecs_ind_order_book]
  adl: { method: adl, differences: 1, trend: true }
  single_index: { n_starts: 32 }
  two_indexes:
    indexes: [[2, 0.5], [2, 0.0]]
    cumulate: ${study.surveys}
    n_starts: 32
  start: 2001-01
  end: 2005-06
  chunk_size: null
  published: # Frale (2008), Tables 4 to 7; month by month, and within each month steps 1 to 3
    held:
      smape:
        ADL: [0.45, 0.81, 1.00, 0.52, 0.95, 1.26, 0.60, 0.96, 1.22]
        SW: [0.25, 0.74, 1.15, 0.22, 0.66, 1.17, 0.39, 0.92, 1.22]
        SW2-ZAR: [0.26, 0.66, 1.05, 0.23, 0.59, 1.03, 0.37, 0.73, 1.05]
      mrae:
        SW: [0.5, 0.9, 1.3, 0.4, 0.6, 0.8, 0.7, 1.1, 1.3]
        SW2-ZAR: [0.5, 0.9, 1.2, 0.4, 0.5, 0.8, 0.7, 0.6, 0.8]
      dm_by_step:
        SW vs ADL: [0.001, 0.023, 0.470]
        SW2-ZAR vs ADL: [0.001, 0.000, 0.026]
        SW2-ZAR vs SW: [0.688, 0.001, 0.005]
      dm_by_month:
        SW vs ADL: [0.590, 0.001, 0.414]
        SW2-ZAR vs ADL: [0.066, 0.000, 0.064]
        SW2-ZAR vs SW: [0.059, 0.066, 0.043]
      news:
        production, SW: [0.35, 0.40, 0.41, 0.27, 0.41, 0.43, 0.09, 0.43, 0.40]
        production, SW2-ZAR: [0.40, 0.44, 0.41, 0.27, 0.43, 0.41, 0.12, 0.51, 0.44]
        surveys, SW2-ZAR: [0.03, 0.14, 0.27, 0.02, 0.11, 0.24, 0.00, 0.06, 0.14]
    re-estimated:
      smape:
        ADL: [0.54, 0.97, 1.15, 0.65, 1.15, 1.42, 0.70, 0.92, 1.26]
        SW: [0.23, 0.74, 1.19, 0.21, 0.73, 1.22, 0.40, 0.86, 1.15]
        SW2-ZAR: [0.38, 0.68, 0.98, 0.35, 0.64, 1.05, 0.46, 0.81, 1.09]
      mrae:
        SW: [0.4, 0.8, 1.5, 0.5, 0.6, 0.8, 0.4, 0.9, 1.1]
        SW2-ZAR: [0.9, 0.6, 1.0, 0.8, 0.5, 0.6, 0.6, 1.0, 0.0]
      dm_by_step:
        SW vs ADL: [0.000, 0.000, 0.176]
        SW2-ZAR vs ADL: [0.001, 0.000, 0.008]
        SW2-ZAR vs SW: [1.000, 0.163, 0.039]
      dm_by_month:
        SW vs ADL: [0.188, 0.002, 0.258]
        SW2-ZAR vs ADL: [0.009, 0.000, 0.151]
        SW2-ZAR vs SW: [0.203, 0.219, 0.223]
      news:
        production, SW: [0.31, 0.38, 0.39, 0.23, 0.43, 0.44, 0.09, 0.45, 0.43]
        production, SW2-ZAR: [0.31, 0.38, 0.38, 0.27, 0.47, 0.47, 0.15, 0.43, 0.45]
        surveys, SW2-ZAR: [0.15, 0.29, 0.39, 0.10, 0.33, 0.41, 0.04, 0.30, 0.32]
data:
  series: [ip_tot_cstr, empl_tot_xc, ecs_ind_conf, ecs_ind_prod_rec_m, ecs_ind_order_book, gdp]
  start: 1995-01 # the paper's sample
  end: 2006-09
