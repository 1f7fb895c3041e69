# @package _global_
defaults:
  - /model@study.adl: disaggregation
  - /model@study.single_index: coincident
  - /model@study.two_indexes: coincident
  - override /data: file
  - override /task: study
  - _self_

study:
  _target_: torchfactor.runs.studies.frale.monthly_gdp
  target: gdp
  # Industrial confidence, recent production and order books.
  surveys: [ecs_ind_conf, ecs_ind_prod_rec_m, ecs_ind_order_book]
  adl: { method: adl, differences: 1, trend: true }
  single_index: { n_starts: 32 }
  two_indexes:
    indexes: [[2, 0.5], [2, 0.0]]
    cumulate: ${study.surveys}
    n_starts: 32
data:
  series: [ip_tot_cstr, empl_tot_xc, ecs_ind_conf, ecs_ind_prod_rec_m, ecs_ind_order_book, gdp]
  start: 1995-01 # the paper's sample; the files end in 2009-09
  end: 2006-09
