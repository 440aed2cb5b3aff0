# @package _global_
# Beyond the paper: Figures 7 and 8 with half and twice IBOSS's usual shortlist, and with all rows.
defaults:
  - override /case: [mzNormal, nzNormal, ueNormal, EXP]
  - override /sampler: [unif, opt, mvrs_u, mvrs_o, iboss]

sampler:
  iboss:
    share: [0.15, 0.3, 0.6, 1]
target: population
n: 1000
outliers: [0, 0.1]
R: 100
report:
  item: iboss_shares
