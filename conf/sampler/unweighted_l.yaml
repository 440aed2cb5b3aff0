# unweighted with L-optimal probabilities.
unweighted_l:
  function: mvrs_sim.methods.unweighted:unweighted
  uses: [n]
  criterion: L
  shown-as: {label: Unweighted-L, colour: "#33BBEE", marker: [4, 0, 67], order: 230}
