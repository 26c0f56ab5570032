"""Operations on a night's scores."""

from xneuro.ops.sleep.selection import select_stages
from xneuro.ops.sleep.statistics import sleep_statistics

__all__ = ["select_stages", "sleep_statistics"]
