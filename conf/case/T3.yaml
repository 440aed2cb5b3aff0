# Heavy-tailed covariates, from Wang, Zhu and Ma (2018).
T3:
  function: mvrs_sim.data.simulated:student
  rho: 0.5
  d: 7
  model: logistic
