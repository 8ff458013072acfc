"""The CPU back end: a loop's IR compiled in this process, and called through XLA's FFI."""
