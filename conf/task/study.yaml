# @package _global_
# Call a function that returns a report. Presets on real data use this.
task:
  _target_: torchfactor.runs.study.study

study:
  _target_: ???
