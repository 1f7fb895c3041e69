_target_: torchfactor.StaticFactor
n_factors: ${oc.select:design.n_factors,1}
n_starts: 1 # more search for a higher likelihood
seed: 0
standardize: true
exclude: null # periods left out of estimation: auto, or spans such as [[2020-03, 2020-09]]
max_iter: 500
tol: 1.0e-6
