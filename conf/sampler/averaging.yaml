# Divide and conquer: the mean of the fits of random blocks.
averaging:
  function: mvrs_sim.methods.whole_table:averaging
  uses: []
  blocks: 100
