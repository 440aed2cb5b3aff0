# covertype with labels that cost, and a surrogate that was trained on a tenth of its rows.
covertype_labels:
  function: mvrs_sim.data.published:covertype_labels
  model: logistic
  labels: paid
  mixing: 0.1
  k: 50
