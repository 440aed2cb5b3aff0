# @package _global_
# Table 4 of Wang, Zhu and Ma (2018): the spread of OSMAC's intercept on Adult's training rows.
defaults:
  - override /case: adult
  - override /sampler: [unif_n0_plus_n, osmac, osmac_l]

case:
  adult:
    rows: train
n0: 200
n: 1000
report:
  item: adult_osmac
