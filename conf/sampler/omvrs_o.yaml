# opt with one row from each of n strata of equal probability.
omvrs_o:
  probabilities: optimal
  strata: probability
  baseline: opt
  shown-as: {label: OMVRS-O, colour: "#CC79A7", marker: v, order: 60}
