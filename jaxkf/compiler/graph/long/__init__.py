"""Steps whose arrays have one long axis, such as that of a filter's particles.

The graph holds one point of that axis. A node is *wide* if it differs along the axis, and otherwise
stands for the same number at every point. So neither the graph nor its derivatives grow with the
axis, and the wide nodes between two reductions become one SIMD loop, a *sweep*.
"""
