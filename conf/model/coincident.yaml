_target_: torchfactor.CoincidentIndex
indexes: [[2, 0.0]] # [AR order, ZAR theta] of each
aggregation: sum # sum, mean, first or last; or one per series
ratios: null # rows in a period of each series, where the files do not show it
cumulate: [] # stationary series, such as survey balances
loading_lags: 0
idiosyncratic_lags: 2
regressors: [] # columns that are regressors, not series
likelihood: diffuse # or profile
n_starts: 8
seed: 0
standardize: true
exclude: null # periods left out of estimation: auto, or spans such as [[2020-03, 2020-09]]
max_iter: 1000
tol: 1.0e-9
