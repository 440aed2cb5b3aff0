# Several classes, with normal covariates.
softmax:
  function: mvrs_sim.data.simulated:softmax
  rho: 0.5
  d: 14
  classes: 3
  model: softmax
