# Maximum sampled conditional likelihood, for logistic and softmax regression.
mscle:
  function: mvrs_sim.methods.unweighted:mscle
  uses: [n]
  criterion: A
