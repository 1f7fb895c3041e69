# @package _global_
# Make one replication of the sweep in `out` again.
task:
  _target_: torchfactor.runs.sweep.replay.replay
  scope: command

replication: ???
cell: null # counted from 0, as in failures.csv
