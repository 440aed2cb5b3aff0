"""The store of replications, result files, and the versions that key them."""
