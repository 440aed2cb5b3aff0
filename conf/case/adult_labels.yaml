# adult with labels that cost, and a surrogate that was trained on a third of its rows.
adult_labels:
  function: mvrs_sim.data.published:adult_labels
  model: logistic
  labels: paid
  mixing: 0.1
