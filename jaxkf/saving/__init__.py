"""`save` and `load`, and the format of their files."""
