# The balancing walk on the surrogate's gradients.
walk_surrogate:
  function: mvrs_sim.methods.labels:walk_surrogate
  uses: [n]
  plus_n0: false # true adds n0 rows, as many as a pilot has
  shown-as: {label: Walk on surrogate, colour: "#006644", marker: [5, 1, 54], order: 330}
