# A-optimal subsampling for logistic regression, fitted without weights.
unweighted:
  function: mvrs_sim.methods.unweighted:unweighted
  uses: [n]
  criterion: A
