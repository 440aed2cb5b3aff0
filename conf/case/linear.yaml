# Linear regression with normal covariates and errors.
linear:
  function: mvrs_sim.data.simulated:linear
  rho: 0.5
  d: 14
  sigma: 3.0
  model: linear
