_target_: torchfactor.Subspace
n_factors: ${oc.select:design.n_factors,1} # a number, or aic, hq, bic or rank
past: 1
future: 1
weighting: identity # or cva
ridge: 0.0 # or auto
gls: false
max_factors: 8
significance: 0.05
standardize: true
exclude: null # periods left out of estimation: auto, or spans such as [[2020-03, 2020-09]]
max_iter: 500
tol: 1.0e-6
