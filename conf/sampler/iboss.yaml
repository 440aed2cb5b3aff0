# Information-based optimal subdata selection, for logistic regression.
iboss:
  function: mvrs_sim.methods.iboss:iboss
  uses: [n]
  share: 0.3
