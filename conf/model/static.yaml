_target_: torchfactor.StaticFactor
n_factors: ${oc.select:design.n_factors,1}
n_starts: 1 # more search for a higher likelihood
seed: 0
standardize: true
max_iter: 500
tol: 1.0e-6
