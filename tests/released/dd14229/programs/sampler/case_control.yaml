case_control:
  function: case_control.py:case_control
  uses: [n]
  baseline: unif
  positives: 0.5
