defaults:
  - _self_
  - case: mzNormal
  - sampler: [unif, opt, mvrs_u, mvrs_o]
  - metric: []
  - experiment: null
  - override hydra/help: mvrs_sim
  - override hydra/hydra_logging: none
  - override hydra/job_logging: none

# The grid: each is a number or a list.
n: [1000, 1500, 2000, 2500]
k: null # the case's
refine: 0
outliers: 0
N: null # the case's
n0: 500
total: null # n0 + n, in the place of n

baseline: null # each sampler's own
R: 1000
seed: 0
target: full
precision: null
timing: 0
replay: null
unsuited: refuse
compute: true

out: null # outputs/<experiment or case>
store: null # <out>/store
data_dir: null # $MVRS_SIM_DATA, else the user's cache
n_jobs: null # all cores
scheduler: null
progress: null # on a terminal
report: {}

# A study keeps its own files in `out`, so Hydra makes no folders named by the time.
hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    subdir: .
  job:
    name: mvrs_sim
    chdir: false
