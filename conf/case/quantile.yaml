# The data of the linear case, and the 90th percentile of y.
quantile:
  function: mvrs_sim.data.simulated:linear
  rho: 0.5
  d: 14
  sigma: 3.0
  model: quantile(0.9)
