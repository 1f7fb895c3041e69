# @package _global_
defaults:
  - override /model: block
  - override /data: file
  - override /task: study
  - _self_

study:
  _target_: torchfactor.runs.studies.block.surveys
  model: ${model}
model:
  stopping: angle # the paper's rule
  blocks: '^INDU\.(?P<country>\w+)\.'
data:
  # Recent production, order books, export orders, stocks and production expectations.
  series: [INDU.*.TOT.1.BS.M, INDU.*.TOT.2.BS.M, INDU.*.TOT.3.BS.M, INDU.*.TOT.4.BS.M, INDU.*.TOT.5.BS.M]
  drop: [INDU.EU.*, INDU.EA.*] # averages of the countries
  min_observed: 36
