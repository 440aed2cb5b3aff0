"""From a sampler to an estimate and its standard errors. routes.py is the place to start."""
