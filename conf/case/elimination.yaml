# A costly model: a drug's elimination, with a differential equation to solve in every row.
elimination:
  function: mvrs_sim.data.elimination:readings
  model: mvrs_sim.data.elimination:Elimination
  N: 100000
