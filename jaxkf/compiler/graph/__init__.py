"""A jaxpr as one graph of scalar operations and dense blocks, and that graph's derivatives."""

from .nodes import BOOL, FOLDS, INT, PREDICATES, Graph, Node, Nodes, NotScalar, TooLarge

__all__ = ["BOOL", "FOLDS", "INT", "PREDICATES", "Graph", "Node", "Nodes", "NotScalar", "TooLarge"]
