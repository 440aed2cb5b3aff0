# About as many rows for each direction of the coefficients: a good start for the exact fit.
balanced:
  probabilities: balanced
  draw: poisson
