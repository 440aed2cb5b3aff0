local:
  function: local.py:local
  uses: [n]
