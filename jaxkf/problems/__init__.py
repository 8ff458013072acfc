"""Ready models and data."""

from .beacons import ranging
from .nile_flows import nile

__all__ = ["nile", "ranging"]
from ._exports_continuous import *  # noqa: F403
from ._exports_family import *  # noqa: F403
from ._exports_files import *  # noqa: F403
from ._exports_learning import *  # noqa: F403
from ._exports_moments import *  # noqa: F403
from ._exports_tables import *  # noqa: F403
