# mvrs_o, fitted together with its pilot.
mvrs_o_pooled:
  probabilities: optimal
  strata: count
  pooled: true
  shown-as: {label: MVRS-O pooled, colour: "#CC3311", marker: [4, 1, 0], order: 140}
