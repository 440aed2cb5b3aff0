# mvrs_o_pooled, with a pilot that gives each class the same chance.
mvrs_o_by_class:
  probabilities: optimal
  strata: count
  pilot: by_class
  pooled: true
  shown-as: {label: MVRS-O by class, colour: "#AA3300", marker: [4, 1, 22], order: 150}
