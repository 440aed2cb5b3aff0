# @package _global_
# Beyond the paper: error against time, refined or not. `make league` has the other methods.
defaults:
  - override /case: [mzNormal, ueNormal, covertype]
  - override /sampler: [mvrs_o, unif_n0_plus_n, full]

n: 1000
refine: [0, 1, 2]
R: 100
timing: 9
report:
  item: error_time
