"""Ready-made designs. Each is a `Design`, with named targets."""

from clpmodels.designs._frechet_hoeffding import frechet_hoeffding
from clpmodels.designs._kline_tartari import kline_tartari

__all__ = ["frechet_hoeffding", "kline_tartari"]
