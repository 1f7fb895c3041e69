# @package _global_
# Fit `model` to the old vintage, and explain what the new one changes. The `data` keys apply to both.
defaults:
  - override /data: file

task:
  _target_: torchfactor.runs.nowcast.nowcast

old: null # the older vintage: a file, or a list of files to join by date
new: null
spec: null # a table of the series with their frequencies, transformations and blocks
target: null # the series to nowcast
period: null # such as 2016Q4; by default the first that the old vintage lacks
level: 0.95 # the interval's probability

model:
  idiosyncratic: ar1
