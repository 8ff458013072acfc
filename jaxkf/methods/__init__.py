"""The protocol of a method, and a folder for each family of methods."""
