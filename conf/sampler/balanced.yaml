# About as many rows for each direction of the coefficients: a good start for the exact fit.
balanced:
  probabilities: balanced
  draw: poisson
  shown-as: {label: Balanced, colour: "#AA4499", marker: H, order: 110}
