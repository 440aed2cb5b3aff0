# unweighted with L-optimal probabilities.
unweighted_l:
  function: mvrs_sim.methods.unweighted:unweighted
  uses: [n]
  criterion: L
