# Local case-control sampling, for logistic regression.
lcc:
  function: mvrs_sim.methods.case_control:lcc
  uses: [n]
  c: null # about n rows; or keep each row with chance c times its absolute residual
  shown-as: {label: LCC, colour: "#661100", marker: [3, 1, 90], order: 250}
