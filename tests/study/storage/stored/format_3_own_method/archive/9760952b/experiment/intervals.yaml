# @package _global_
defaults:
  - override /case: linear
  - override /sampler: [unif, split]

n: 1000
R: 200
sampler:
  split:
    parts: [3, 5, 10]
