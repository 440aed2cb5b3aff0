decay:
  function: decay.py:readings
  model: decay.py:Decay
  N: 100000
