_target_: torchfactor.PCA
n_factors: ${oc.select:design.n_factors,1} # a number, or a criterion such as icp2 or er
max_factors: 8
restandardize: true
standardize: true
max_iter: 500
tol: 1.0e-6
