# adult_labels with a surrogate that is as confident, but useless.
adult_poor_labels:
  function: mvrs_sim.data.published:adult_poor_labels
  model: logistic
  labels: paid
  mixing: 0.1
