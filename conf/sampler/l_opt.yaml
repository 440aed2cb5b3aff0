# Probabilities in proportion to the norm of the gradient.
l_opt:
  probabilities: l_optimal
  shown-as: {label: L-OPT, colour: "#999933", marker: "<", order: 80}
