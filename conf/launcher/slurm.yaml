# @package _global_
# One Slurm array task per job. A task that is pre-empted or times out is queued again, and resumes.
defaults:
  - override /hydra/launcher: submitit_slurm

hydra:
  launcher:
    gpus_per_node: 1
    cpus_per_task: 4
    mem_gb: 16
    timeout_min: 120
    max_num_timeout: 20
    array_parallelism: 64
