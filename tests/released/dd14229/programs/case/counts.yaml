counts:
  function: counts.py:counts
  model: poisson
  shape: 2.0
