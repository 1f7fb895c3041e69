_target_: torchfactor.Disaggregation
method: chow-lin # chow-lin, fernandez, litterman, denton or adl
conversion: sum # sum, mean, first or last
ratio: null # rows in a period of the target, where the dates do not show it
rho: null # null estimates it
rho_bounds: [-0.999, 0.999]
constant: true # chow-lin, fernandez, litterman
trend: false
drift: true # adl
differences: null # adl: 0 or 1; denton: 0, 1 or 2
lags: 1 # adl
start: stationary # adl: stationary, fixed or random
proportional: true # denton
likelihood: profile # or diffuse
exclude: null # periods left out of estimation: auto, or spans such as [[2020-03, 2020-09]]
max_iter: 500
tol: 1.0e-9
