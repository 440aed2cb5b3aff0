# Maximum sampled conditional likelihood, for logistic and softmax regression.
mscle:
  function: mvrs_sim.methods.unweighted:mscle
  uses: [n]
  criterion: A
  shown-as: {label: MSCLE, colour: "#EE3377", marker: [7, 1, 0], order: 240}
