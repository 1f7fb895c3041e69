_target_: torchfactor.designs.block.BlockDesign
n_periods: 100
n_series: 50
n_factors: 1
block_size: 5
margin: 0.2
block_factors: true # false gives an exact factor model
missing: 0.0
