# mvrs_u, fitted together with its pilot.
mvrs_u_pooled:
  probabilities: uniform
  strata: count
  pooled: true
  shown-as: {label: MVRS-U pooled, colour: "#004488", marker: [4, 1, 45], order: 130}
