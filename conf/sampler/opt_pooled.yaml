# opt, fitted together with its pilot.
opt_pooled:
  probabilities: optimal
  pooled: true
