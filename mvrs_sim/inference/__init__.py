"""From a subsample to an estimate: variances, refinement, the default fit and the exact fit."""
