# Keys that every task shares. Each file under task/ adds its own.
defaults:
  - _self_
  - design: null
  - model: dynamic
  - data: null
  - task: simulate
  - experiment: null
  - launcher: null

out: null # the run's folder; by default one under outputs/ that is named after the config
seed: 0
device: auto # cpu, cuda or cuda:N; auto takes a GPU for large batches
dtype: float64
backend: auto # auto, fused or tensor
tensorboard: true

title: null # of the report
description: null

grid: {} # key: [values]; every combination is a cell
cells: [] # or the cells one by one, each {key: value, ...}; a grid multiplies them
label: null # names one of those cells

hydra:
  output_subdir: null
  job:
    chdir: false
  job_logging:
    root: null
  hydra_logging:
    root: null
  help:
    app_name: torchfactor
    template: |
      Factor models estimated on thousands of panels at once.

        torchfactor                                              the quickstart sweep
        torchfactor -m design.n_series=25,50 model=pca,dynamic   your own sweep
        torchfactor experiment=NAME                              a preset
        torchfactor task=fit data.path=FILE model=dynamic        fit a file
        torchfactor task=report out=FOLDER                       tables of a sweep, finished or not
        torchfactor task=check                                   is this device right, and how fast?

      Choose with group=option:

      $APP_CONFIG_GROUPS
      Set any key with key=value. These are the keys of the options chosen:

      $CONFIG
      --cfg job prints a command's config, and --config-dir FOLDER adds your own options.
