# Shrinkage leverage: a mixture of exact leverage and uniform probabilities.
slev:
  function: mvrs_sim.methods.slev:slev
  uses: [n]
  alpha: 0.9
  plus_n0: false # true adds n0 rows, as many as a pilot has
  shown-as: {label: SLEV, colour: "#6699CC", marker: [5, 0, 180], order: 270}
