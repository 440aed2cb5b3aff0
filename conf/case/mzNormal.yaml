# Case 1: correlated normal covariates with mean zero.
mzNormal:
  function: mvrs_sim.data.simulated:normal
  rho: 0.5
  d: 14
  model: logistic
