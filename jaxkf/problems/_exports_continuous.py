from .continuous_time import lag_chain, pendulum, van_der_pol

__all__ = ["lag_chain", "pendulum", "van_der_pol"]
