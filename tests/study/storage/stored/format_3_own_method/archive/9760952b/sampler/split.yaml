split:
  function: split.py:split
  uses: [n]
  parts: 4
