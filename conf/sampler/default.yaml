# The exact fit, as mvrs_sim.fit makes it when nothing is set. It takes no n, so its row has n = 0.
default:
  function: mvrs_sim.methods.default:default_fit
  uses: []
