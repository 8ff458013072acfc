"""The back end for NVIDIA's cards: a whole loop as one kernel, with a thread for each sequence."""
