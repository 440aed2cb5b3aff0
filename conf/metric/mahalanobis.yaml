# The error in the metric of the mean loss's Hessian, which no choice of units can change.
mahalanobis:
  function: mvrs_sim.study.prediction:mahalanobis
