# Local case-control sampling, for logistic regression.
lcc:
  function: mvrs_sim.methods.case_control:lcc
  uses: [n]
  c: null # about n rows; or keep each row with chance c times its absolute residual
