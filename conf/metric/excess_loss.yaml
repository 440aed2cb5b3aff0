# The mean loss on held-out rows, less that of the full fit.
excess_loss:
  function: mvrs_sim.study.prediction:excess_loss
  held_out: true
