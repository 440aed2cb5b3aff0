# Uniform probabilities.
unif:
  probabilities: uniform
  shown-as: {label: UNIF, colour: "#56B4E9", marker: o, order: 10}
