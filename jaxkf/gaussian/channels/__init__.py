"""Conditioning on many channels with independent noise, in O(m n²)."""
