"""The library: `fit` and `fit_formula`, with their options, result and notes."""
