# walk, with a pilot that gives each class the same chance.
walk_by_class:
  probabilities: optimal
  draw: walk
  pilot: by_class
  pooled: true
