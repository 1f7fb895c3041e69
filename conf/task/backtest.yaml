# @package _global_
# Forecast `target` from a run of past origins, with the data known at each. A folder or pattern in data.path
# holds real vintages. data.outliers applies at each origin.
defaults:
  - override /data: file

task:
  _target_: torchfactor.runs.backtest.task.backtest
  adjustable: [chunk_size, benchmark]

target: null # a series, a pattern or a list
start: null # the first origin; by default the last third of the periods are origins
end: null # the last origin
horizons: [1] # in the target's periods; 0 is a nowcast and -1 a backcast
window: null # rows in a rolling window; null expands
stride: 1 # rows from one origin to the next
refit_every: 1 # origins between estimations; null keeps the parameters of the first
calendar:
  lags: null # a lag in rows; a mapping from series to lags, or to a list with one per round; or edge
  rounds: null # their names
screen_releases: false # true hides outliers from the forecasts too, and not only from estimation
min_observed: 10 # at each origin, models leave out series with fewer observations
actual: latest # with vintages, score against the latest or the first release
level: 0.95 # of the intervals
chunk_size: null # origins fitted and saved at once; by default all that memory allows

benchmark: null # by default the first forecaster
forecasters: # null switches one off
  ar: { _target_: torchfactor.Autoregression, lags: 4, criterion: null }
  mean: { _target_: torchfactor.MeanForecast }
  model: ${model} # its own forecast, or without dynamics a regression on its factors; named as the model is
