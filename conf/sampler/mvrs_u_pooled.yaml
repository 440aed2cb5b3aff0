# mvrs_u, fitted together with its pilot.
mvrs_u_pooled:
  probabilities: uniform
  strata: count
  pooled: true
