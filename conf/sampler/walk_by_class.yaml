# walk, with a pilot that gives each class the same chance.
walk_by_class:
  probabilities: optimal
  draw: walk
  pilot: by_class
  pooled: true
  shown-as: {label: Walk by class, colour: "#55AA55", marker: [5, 1, 18], order: 180}
