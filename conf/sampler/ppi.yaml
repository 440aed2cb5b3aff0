# Prediction-powered inference: the surrogate's fit, corrected with uniform labels.
ppi:
  function: mvrs_sim.methods.labels:ppi
  uses: [n]
  plus_n0: false # true adds n0 rows, as many as a pilot has
  shown-as: {label: PPI, colour: "#0077AA", marker: [3, 0, 105], order: 300}
