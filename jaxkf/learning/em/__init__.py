"""Expectation maximisation for a `LinearModel`.

The prior, the move and the observation are each a linear regression whose regressors include the
hidden state. `posterior` finds their expected errors, and `regression` solves them. Only the loops
over time are compiled; the rest is a few large products in NumPy, always in float64.

Arrays have the axes (row, copy, ...). Sequences that share their gaps and matrices also share their
covariances: each is then a copy, and a row is a step. Otherwise there is one copy, and the rows
run through the steps of one sequence after another.
"""
