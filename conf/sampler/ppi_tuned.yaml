# PPI++: ppi with the surrogate weighted by how well it predicts the labels.
ppi_tuned:
  function: mvrs_sim.methods.labels:ppi_tuned
  uses: [n]
  plus_n0: false # true adds n0 rows, as many as a pilot has
  shown-as: {label: PPI tuned, colour: "#005588", marker: [3, 0, 135], order: 305}
