_target_: torchfactor.GroupedFactor
n_groups: pic # a number, or pic to let that criterion choose; so too in the next two
n_factors: pic
n_group_factors: pic # a number, or a list with one for each group
max_groups: 4
max_factors: 8
max_group_factors: 8
min_group_size: 5
penalty_scale: null
start: spectral # or kmeans
n_starts: 64
seed: 0
prune_groups: true # false leaves the number of groups to the paper's PIC alone
exclude: null
standardize: true
max_iter: 500
tol: 1.0e-6
