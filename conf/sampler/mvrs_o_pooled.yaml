# mvrs_o, fitted together with its pilot.
mvrs_o_pooled:
  probabilities: optimal
  strata: count
  pooled: true
