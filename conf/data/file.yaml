path: null # a file; a list of files to join by date; or a folder, pattern or .npy stack as a batch

# How to read it. Null means: as the file itself shows.
sheet: null
encoding: null
separator: null
decimal: null
missing: null
layout: null
header: null
dates: null
date_order: null
keys: null
values: null
frequency: null
frequencies: null
series: null
drop: null

# What to do with it, in this order.
codes: null # transformations; by default the file's own
start: null
end: null
outliers: auto # interquartile ranges; null keeps all; auto is 10 for a file with its own codes, else null
drop_constant: false
min_observed: 0
