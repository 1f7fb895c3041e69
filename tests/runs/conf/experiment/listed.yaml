# @package _global_
cells:
  - { design.n_periods: 50, design.n_series: 20 }
  - { design.n_periods: 50, design.n_series: 40, replications: 7 }
  - { design.n_periods: 90, design.n_series: 40 }
grid:
  model: [pca, static]
