_target_: torchfactor.PCA
n_factors: ${oc.select:design.n_factors,1} # a number, or a criterion such as icp2 or er
max_factors: 8
restandardize: true
standardize: true
exclude: null # periods left out of estimation: auto, or spans such as [[2020-03, 2020-09]]
max_iter: 500
tol: 1.0e-6
