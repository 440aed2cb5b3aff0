# Case 2: as Case 1, with a mean that makes most labels 1.
nzNormal:
  function: mvrs_sim.data.simulated:normal
  mean: 1.5
  rho: 0.5
  d: 14
  model: logistic
