_target_: torchfactor.designs.dynamic.DynamicDesign
n_periods: 100
n_series: 50
n_factors: 2
persistence: 0.7
noise_share: 0.5
noise_spread: 0.8
cross_correlation: 0.0
serial_correlation: 0.0
missing: 0.0
missing_pattern: random # or ragged
holdout: 0
