"""What a quantile needs in the place of Newton's method and a Hessian."""
