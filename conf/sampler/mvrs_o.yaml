# opt within k strata of equal count.
mvrs_o:
  probabilities: optimal
  strata: count
  baseline: opt
  shown-as: {label: MVRS-O, colour: "#D55E00", marker: D, order: 50}
