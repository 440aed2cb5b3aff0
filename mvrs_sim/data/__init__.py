"""The cases of studies: simulated, published and users' own tables, and outliers."""
