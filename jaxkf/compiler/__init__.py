"""Loops whose bodies are reduced to scalar operations."""

from .scan import scan

__all__ = ["scan"]
