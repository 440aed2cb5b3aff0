# Orthogonal subsampling, for linear regression.
oss:
  function: mvrs_sim.methods.oss:oss
  uses: [n]
  plus_n0: false # true adds n0 rows, as many as a pilot has
  shown-as: {label: OSS, colour: "#228833", marker: "8", order: 280}
