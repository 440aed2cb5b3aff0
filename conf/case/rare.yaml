# Rare events, from Wang, Zhu and Ma (2018): 1% of labels are 1, or 0.14% at a mean of -2.9.
rare:
  function: mvrs_sim.data.simulated:normal
  mean: -2.14
  rho: 0.5
  d: 7
  coefficient: 0.5
  intercept: false
  model: logistic
