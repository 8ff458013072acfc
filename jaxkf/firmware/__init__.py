"""A filter's step counted (`cost`) and written as C (`export_c`)."""
