# @package _global_
defaults:
  - override /design: null
  - _self_

design: { _target_: tests.runs.toys.Noise, size: 4, shift: 10.0 }
estimators:
  one: { _target_: tests.runs.toys.Average, weight: 1.0, fails_below: -1.0e9, memory: 1000000 }
  two: { _target_: tests.runs.toys.Average, weight: 2.0 }
metrics:
  value: { _target_: tests.runs.toys.value }
replications: 40
chunk_size: 16
grid:
  design.size: [4, 9]
comparisons:
  two / one: [value]
  two - one: [value]
