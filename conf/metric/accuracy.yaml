# The share of held-out rows whose class is predicted rightly.
accuracy:
  function: mvrs_sim.study.prediction:accuracy
  held_out: true
