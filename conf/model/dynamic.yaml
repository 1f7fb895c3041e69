_target_: torchfactor.DynamicFactor
n_factors: ${oc.select:design.n_factors,1}
lags: 1
idiosyncratic: white # or ar1
blocks: null # a label per series, a mapping, a file, a pattern, or from_design
n_block_factors: 1
block_lags: null
ratios: null
aggregation: flow # or stock, point
method: em # or two-step
start: auto # or pca, weighted, subspace
accelerate: true
standardize: true
max_iter: 500
tol: 1.0e-6
