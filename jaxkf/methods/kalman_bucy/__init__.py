"""The Kalman-Bucy filter, classical and regularised."""
