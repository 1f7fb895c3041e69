_target_: torchfactor.StaticFactor
n_factors: ${oc.select:design.n_factors,1}
standardize: true
max_iter: 500
tol: 1.0e-6
