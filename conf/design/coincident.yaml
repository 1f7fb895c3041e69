_target_: torchfactor.designs.coincident.CoincidentDesign
n_periods: 144
theta: 0.5
target_var: 0.097
unpublished: 1
