"""The time of each row: from numbers, dates, clocks or several columns, and put in order."""

from .axis import SECONDS, Times, row_numbers, steady_gap, usual_gap

__all__ = ["SECONDS", "Times", "row_numbers", "steady_gap", "usual_gap"]
