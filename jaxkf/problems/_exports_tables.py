from .aircraft import landing, landing_table
from .bent_sensors import dead_zone, saturation

__all__ = ["dead_zone", "landing", "landing_table", "saturation"]
