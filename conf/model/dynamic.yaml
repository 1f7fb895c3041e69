_target_: torchfactor.DynamicFactor
n_factors: ${oc.select:design.n_factors,1}
lags: 1
idiosyncratic: white # or ar1
blocks: null # a label per series, a mapping, a file, a pattern, or from_design
n_block_factors: 1
block_lags: null
ratios: null
aggregation: auto # follows the transformation; or flow, stock, point
method: em # or two-step
start: pca # or weighted, subspace, auto
accelerate: true
n_starts: 1 # more add random starts, and keep the highest likelihood
seed: 0
exclude: null # auto, or spans such as "2020-03:2020-09"
standardize: true
max_iter: 500
tol: 1.0e-6
