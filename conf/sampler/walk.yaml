# The balancing walk: the subsample's total gradient is made right in every direction.
walk:
  probabilities: optimal
  draw: walk
  pooled: true
