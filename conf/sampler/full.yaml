# Every row.
full:
  function: mvrs_sim.inference.exact:full
  uses: []
  shown-as: {label: FULL, colour: "#666666", marker: d, order: 380}
