# Probabilities in proportion to leverage.
leverage:
  probabilities: leverage
  shown-as: {label: Leverage, colour: "#44AA99", marker: p, order: 100}
