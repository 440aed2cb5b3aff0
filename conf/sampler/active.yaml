# Active inference: ppi with labels where the surrogate is unsure.
active:
  function: mvrs_sim.methods.labels:active
  uses: [n]
  plus_n0: false # true adds n0 rows, as many as a pilot has
  shown-as: {label: Active inference, colour: "#AA3377", marker: [3, 0, 165], order: 310}
