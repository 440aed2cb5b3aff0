"""The field's methods, and interface.py, through which a study runs any method.

They have the signature of a user's own method. For speed, many also call the package's internals.
"""
