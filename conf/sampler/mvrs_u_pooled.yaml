# mvrs_u, fitted together with its pilot.
mvrs_u_pooled:
  function: mvrs_sim.methods.pooled:mvrs_pooled
  uses: [n, k]
  probabilities: uniform
