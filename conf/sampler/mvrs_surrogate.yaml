# MVRS with probabilities and strata from the surrogate.
mvrs_surrogate:
  function: mvrs_sim.methods.labels:mvrs_surrogate
  uses: [n, k]
  plus_n0: false # true adds n0 rows, as many as a pilot has
  shown-as: {label: MVRS on surrogate, colour: "#BB5500", marker: [4, 1, 67], order: 320}
