"""The CPU back end: a loop's graph written as LLVM IR, compiled, and called through XLA's FFI."""
