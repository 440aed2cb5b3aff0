# Whatever mvrs_sim.fit does when nothing is set. It chooses its own sizes, so its row has n = 0.
default:
  function: mvrs_sim.methods.default:default_fit
  uses: []
