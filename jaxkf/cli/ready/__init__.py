"""The ready models on one column: their start, their fit, and which of them forecasts best."""
