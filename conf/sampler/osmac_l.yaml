# osmac with L-optimal probabilities.
osmac_l:
  function: mvrs_sim.methods.osmac:osmac
  uses: [n]
  criterion: L
  shown-as: {label: OSMAC-L, colour: "#DDAA33", marker: [3, 0, 195], order: 210}
