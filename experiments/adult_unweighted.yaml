# @package _global_
# Table 1 of Yao and Wang (2021): the MSE of six methods on Adult's unscaled covariates.
defaults:
  - override /case: adult
  - override /sampler: [unif_n0_plus_n, osmac, osmac_l, unweighted, unweighted_l, lcc]

case:
  adult:
    scaled: false
sampler:
  lcc:
    c: 1
n: 1000
report:
  item: adult_unweighted
