"""A loop's graph written in LLVM's IR, for a CPU or for a thread of a GPU."""
