"""What methods make of a density: its value at what was seen, and its forecasts."""
