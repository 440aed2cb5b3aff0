# Cox's model: five normal covariates, and times of which 38% are censored.
cox:
  function: mvrs_sim.data.simulated:lifetimes
  rho: 0.5
  shape: 1.0 # of the baseline hazard, which is constant at 1
  follow_up: 3.0 # the longest censoring time
  model: cox
  N: 100000
