# Labels where the surrogate is unsure, and a fit with the surrogate recalibrated on them.
recalibrated:
  function: mvrs_sim.methods.recalibrated:recalibrated
  uses: [n]
  plus_n0: false # true adds n0 rows, as many as a pilot has
  shown-as: {label: Recalibrated, colour: "#7744AA", marker: [7, 1, 25], order: 315}
