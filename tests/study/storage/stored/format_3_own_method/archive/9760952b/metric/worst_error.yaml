worst_error:
  function: worst_error.py:worst_error
