"""What the numbers in a column mean: codes, angles, rounding and wild values."""
