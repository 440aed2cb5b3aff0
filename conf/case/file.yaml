# Your own table: case=file case.path=... case.formula=... case.model=...
file:
  function: mvrs_sim.data.file:load_dataset
  path: null
  formula: null
  model: logistic
  surrogate: null # a column that predicts the response, for studies in which labels are paid for
  # Keep categories as codes, which is quicker and smaller than a column for each level.
  coded: true
  # How to read the file. Each is detected unless it is set.
  delimiter: null
  decimal: null
  encoding: null
  header: null
  skip: null
  na: null
  member: null
