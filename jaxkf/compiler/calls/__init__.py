"""Calling compiled code so that it reflects what users' functions read now.

`jax.jit` knows a function by its identity, and so misses that a global, a closure or an array that
it reads has changed. Here a program is known by what its users' functions compute: each call
traces those alone again, which takes a millisecond or two, and compares.
"""
