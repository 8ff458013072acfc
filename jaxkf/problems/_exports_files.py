from .time_series import acceleration, level, trend

__all__ = ["acceleration", "level", "trend"]
