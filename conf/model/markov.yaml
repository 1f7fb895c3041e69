_target_: torchfactor.MarkovSwitching
n_regimes: 2
n_starts: 12
seed: 0
standardize: true
max_iter: 500
tol: 1.0e-6
