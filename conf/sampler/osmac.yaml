# A-optimal subsampling, fitted together with its case-control pilot.
osmac:
  function: mvrs_sim.methods.osmac:osmac
  uses: [n]
  criterion: A
