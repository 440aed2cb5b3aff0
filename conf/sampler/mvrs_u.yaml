# unif within k strata of equal count.
mvrs_u:
  probabilities: uniform
  strata: count
  baseline: unif
  shown-as: {label: MVRS-U, colour: "#0072B2", marker: s, order: 20}
