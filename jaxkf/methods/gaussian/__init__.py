"""Methods that carry one Gaussian. `base.py` says how they are put together."""
