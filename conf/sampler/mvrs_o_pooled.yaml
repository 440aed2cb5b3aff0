# mvrs_o, fitted together with its pilot.
mvrs_o_pooled:
  function: mvrs_sim.methods.pooled:mvrs_pooled
  uses: [n, k]
  probabilities: optimal
