_target_: torchfactor.HierarchicalFactor
blocks: from_design # or a label or path per series, a mapping, a file or a pattern
n_factors: ${oc.select:design.n_factors,1}
# The next four take a number, or numbers by name, as in {labour: 2, "*": 1}.
n_block_factors: ${oc.select:design.n_block_factors,1}
loading_lags: ${oc.select:design.loading_lags,0}
block_lags: 1
idiosyncratic_lags: 1
lags: 1
leaders: null # block: [the series or sub-blocks that identify its factors]
leader_rule: components # or first; chooses the leaders that are not named
lagged_leaders: false
draws: 500 # kept per chain
burn_in: 2000
thin: 10
chains: 4
seed: ${seed}
start: modes # or components, or random
rhat_limit: 1.1
prior_loading_mean: 0.0
prior_loading_var: auto # or a number; the paper's is 1
prior_ar_mean: 0.0
prior_ar_var: 1.0
prior_dof: 1.0 # the paper's is 4
prior_scale: 0.04 # the paper's is 0.01
standardize: true
exclude: null
