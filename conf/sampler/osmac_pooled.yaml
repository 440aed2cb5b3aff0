# osmac, with each row weighted by its expected count in both stages together.
osmac_pooled:
  probabilities: optimal
  pilot: by_class_if_any
  pooled: true
  shown-as: {label: OSMAC-A pooled, colour: "#775500", marker: [3, 0, 75], order: 200}
