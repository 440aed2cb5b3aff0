# unif with one row from each of n strata of equal probability.
omvrs_u:
  probabilities: uniform
  strata: probability
  baseline: unif
  shown-as: {label: OMVRS-U, colour: "#009E73", marker: P, order: 30}
