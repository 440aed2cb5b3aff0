# Uniform rows and the pilot's, with weights raked to the total gradient of all rows.
unif_raked:
  probabilities: uniform
  pooled: true
  rake: true
  shown-as: {label: UNIF raked, colour: "#2288CC", marker: [8, 0, 0], order: 164}
