# Census income (UCI): 48,842 rows, five covariates.
adult:
  function: mvrs_sim.data.published:adult
  rows: all # or train, the first 32,561
  scaled: true # each covariate divided by its SD
  model: logistic
