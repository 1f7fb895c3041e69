_target_: torchfactor.BlockFactor
blocks: from_design # for a file of data: a list of labels, a mapping, a table file or a pattern
n_factors: ${oc.select:design.n_factors,1}
n_block_factors: 1 # or a mapping from block to number
stopping: angle # or likelihood
standardize: true
max_iter: 2000
tol: 1.0e-4
