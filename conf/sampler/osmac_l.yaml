# osmac with L-optimal probabilities.
osmac_l:
  function: mvrs_sim.methods.osmac:osmac
  uses: [n]
  criterion: L
