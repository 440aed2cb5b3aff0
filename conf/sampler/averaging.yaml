# Divide and conquer: the mean of the fits of random blocks.
averaging:
  function: mvrs_sim.methods.whole_table:averaging
  uses: []
  blocks: 100
  shown-as: {label: Averaging, colour: "#666633", marker: [6, 1, 30], order: 360}
