# Probabilities in proportion to the norm of the influence function.
opt:
  probabilities: optimal
  shown-as: {label: OPT, colour: "#E69F00", marker: "^", order: 40}
