# Every row.
full:
  function: mvrs_sim.inference.exact:full
  uses: []
