"""Ready models in discrete time: ARIMA and dynamic factors."""
