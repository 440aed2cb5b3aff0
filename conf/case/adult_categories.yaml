# adult with its employer, marital status, occupation and sex as categories.
adult_categories:
  function: mvrs_sim.data.published:adult_categories
  model: logistic
