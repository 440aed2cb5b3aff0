"""The loops over rows that numba compiles, where NumPy would be several times slower.

They are plain array operations: none of them knows which model is being fitted. They check no
bounds, so a caller must check shapes first.
"""
