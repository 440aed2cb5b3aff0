# Weibull regression: the covariates of case cox, with a rising hazard.
weibull:
  function: mvrs_sim.data.simulated:lifetimes
  rho: 0.5
  shape: 2.0 # 1 / scale
  follow_up: 3.0 # the longest censoring time
  model: weibull
  N: 100000
