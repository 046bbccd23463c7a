from typing import Any

from clpmodels.estimate.ends import Estimate
from clpmodels.inference import limits


class End(limits.End):
    def __init__(self, *args: Any) -> None:
        super().__init__(*args[:4], Estimate(*args[4:]))
        self.unstable_duals = self.allowance

    def limit(self, c: float, rivals: bool) -> float:
        return super().limit(c, rivals).value
