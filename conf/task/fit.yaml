# @package _global_
# Fit `model` to the file, or the files, at data.path.
defaults:
  - override /data: file

task:
  _target_: torchfactor.runs.fit.fit
  adjustable: [horizon]

target: null # the series to explain, for a model that takes a target and indicators
horizon: 0 # periods to forecast, for a model with dynamics
