"""The protocol of a method, and a file for each method."""
