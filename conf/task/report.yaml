# @package _global_
# Summarise the sweep in `out` as far as it has come, and export its tables.
task:
  _target_: torchfactor.runs.sweep.publish.report
  scope: command

formats: [csv, markdown, latex]
