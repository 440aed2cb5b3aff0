# opt, fitted together with its pilot.
opt_pooled:
  probabilities: optimal
  pooled: true
  shown-as: {label: OPT pooled, colour: "#BB8800", marker: [3, 1, 30], order: 160}
