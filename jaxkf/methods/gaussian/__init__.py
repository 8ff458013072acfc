"""Methods that carry one Gaussian: Kalman, extended, sigma-point and second-order."""
