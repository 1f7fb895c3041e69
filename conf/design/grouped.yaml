_target_: torchfactor.designs.grouped.GroupedDesign
n_periods: 150
group_size: 50
n_groups: 3
n_factors: 1
n_group_factors: 3
variant: white # or heteroskedastic, serial, dynamic
incomplete_share: 0.1
n_missing: null # a third of the periods
missing_pattern: edges # or start, end, random
