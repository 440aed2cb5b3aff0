# Covariates in two clusters, from Wang, Zhu and Ma (2018).
mixNormal:
  function: mvrs_sim.data.simulated:mixture
  rho: 0.5
  d: 7
  model: logistic
