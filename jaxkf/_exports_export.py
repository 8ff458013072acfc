from .export.c_files import export_c
from .export.counts import Cost, cost

__all__ = ["Cost", "cost", "export_c"]
