# Cox's model with strata and late entry, and the covariates of the case `cox`. 39% are censored.
cox_stratified:
  function: mvrs_sim.data.simulated:stratified_lifetimes
  rho: 0.5
  strata: 4 # whose baseline hazards are constant, from 0.5 to 2
  follow_up: 3.0 # the longest time at risk
  model: cox
  N: 100000
