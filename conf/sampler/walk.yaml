# The balancing walk: the subsample's total gradient is made right in every direction.
walk:
  probabilities: optimal
  draw: walk
  pooled: true
  shown-as: {label: Walk, colour: "#117755", marker: [5, 1, 36], order: 170}
