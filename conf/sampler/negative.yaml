# Every row of the rarer class, and about n of the commoner.
negative:
  function: mvrs_sim.methods.case_control:negative
  uses: [n]
  criterion: A
  shown-as: {label: Negative sampling, colour: "#994455", marker: [3, 0, 15], order: 340}
