"""From a formula and a table to the rows that are fitted.

A table may be too large for memory, so it is read in *chunks* of rows. The words are formulaic's: a
*factor* is any expression in columns, such as `x`, `log(x)` or `C(g)`, and a *term* is a product of
factors. `apply.py` runs these steps in order.

1. `parse.py` turns the text into a `Formula`. `response.py` reads its left side, `terms.py` its
   right side, and `names.py` the code of each factor.
2. `stateful.py` lets transforms such as `scale` and `bs` learn from their whole column.
3. `scan.py` reads the table once, to find the complete rows and each category's levels.
4. `design_matrix.py` lays out the columns of X.
5. `rows.py` then turns any chunk into X and y, as often as a fit asks.
"""
