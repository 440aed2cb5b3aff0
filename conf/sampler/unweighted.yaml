# A-optimal subsampling for logistic regression, fitted without weights.
unweighted:
  function: mvrs_sim.methods.unweighted:unweighted
  uses: [n]
  criterion: A
  shown-as: {label: Unweighted-A, colour: "#225555", marker: [4, 0, 22], order: 220}
