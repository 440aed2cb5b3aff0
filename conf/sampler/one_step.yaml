# A uniform sample's fit, and one Newton step with the gradient of all rows.
one_step:
  function: mvrs_sim.methods.whole_table:one_step
  uses: [n]
  plus_n0: false # true adds n0 rows, as many as a pilot has
  shown-as: {label: One-step, colour: "#EE7733", marker: [7, 0, 0], order: 350}
