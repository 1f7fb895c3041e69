# @package _global_
# Jobs side by side on this host: one per GPU, or without GPUs one per core.
defaults:
  - override /hydra/launcher: joblib

hydra:
  launcher:
    n_jobs: -1
    batch_size: 1
