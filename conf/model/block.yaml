_target_: torchfactor.BlockFactor
blocks: from_design # for a file of data: a list of labels, a mapping, a table file or a pattern
n_factors: ${oc.select:design.n_factors,1}
n_block_factors: 1 # or a mapping from block to number
stopping: both # or angle, the paper's rule, or likelihood
n_starts: 1 # more search for a higher likelihood
seed: 0
standardize: true
exclude: null # periods left out of estimation: auto, or spans such as [[2020-03, 2020-09]]
max_iter: 2000
tol: 1.0e-4
