# @package _global_
# A Monte Carlo sweep: simulate each cell's design, fit every estimator, and score the fits.
defaults:
  - override /design: dynamic

task:
  _target_: torchfactor.runs.sweep.task.simulate
  scope: command
  # These may change between commands on one folder.
  adjustable:
    [replications, chunk_size, shards, shard, target_se, target_metric, dry_run, comparisons, published, show, statistic]

replications: 1000 # per cell
chunk_size: null # replications fitted at once; by default sized to memory
shards: 1 # jobs that share each cell
shard: null # run only this one of them, counted from 0
target_se: null # stop a cell once its means have this standard error
target_metric: null # the metric that target_se refers to; by default the first
dry_run: false # estimate time and memory from a pilot, and write nothing

estimators: {} # name: model config; by default `model` alone
metrics:
  recovery: { _target_: torchfactor.evaluation.metrics.recovery, centre: true }
  forecasts: { _target_: torchfactor.evaluation.metrics.forecasts }
  effort: { _target_: torchfactor.evaluation.metrics.effort }
timing: false # add the metrics seconds and seconds_per_iteration

comparisons: {} # "a / b", "a - b", "a < b" or "a > b": [metrics], paired by replication
published: null # values to show beside ours
show: null # the metrics in the terminal and in plots; by default all
statistic: mean # or median: what tables and plots lead with
