# walk, with weights raked to close the imbalance that it leaves.
walk_raked:
  probabilities: optimal
  draw: walk
  pooled: true
  rake: true
  shown-as: {label: Walk raked, colour: "#449966", marker: [5, 1, 9], order: 175}
