# Case 3: as Case 1, with unequal variances.
ueNormal:
  function: mvrs_sim.data.simulated:normal
  unequal: true
  rho: 0.5
  d: 14
  model: logistic
