# Orthogonal subsampling, for linear regression.
oss:
  function: mvrs_sim.methods.oss:oss
  uses: [n]
  plus_n0: false # true adds n0 rows, as many as a pilot has
