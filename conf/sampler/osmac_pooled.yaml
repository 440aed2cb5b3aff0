# osmac, with each row weighted by its expected count in both stages together.
osmac_pooled:
  probabilities: optimal
  pilot: by_class
  pooled: true
