"""The loops over rows that numba compiles, where NumPy would be several times slower.

All but those in logistic.py are plain array operations that know no model. They check no
bounds, so a caller must check shapes first.
"""
