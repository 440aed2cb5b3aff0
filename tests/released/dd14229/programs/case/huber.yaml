huber:
  function: huber.py:heavy_tails
  model:
    function: huber.py:Huber
    delta: 1.345
