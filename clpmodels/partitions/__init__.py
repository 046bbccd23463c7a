"""A Dask frame, collapsed by a few passes to a table on which the engine runs as it does in memory.

Dask is imported only once there is such a frame.
"""

from clpmodels.partitions.fitting import estimate
from clpmodels.partitions.passes import is_dask
from clpmodels.partitions.source import Source, not_served, read_source

__all__ = ["Source", "estimate", "is_dask", "not_served", "read_source"]
