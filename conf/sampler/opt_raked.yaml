# opt_pooled, with weights raked to the total gradient of all rows.
opt_raked:
  probabilities: optimal
  pooled: true
  rake: true
  shown-as: {label: OPT raked, colour: "#CC7700", marker: [3, 1, 60], order: 167}
