"""The held-out width of the bounds, by which first stages are compared."""

from collections.abc import Iterable

import numpy as np

from clpmodels._typing import Floats
from clpmodels.crossfit.signals import signal
from clpmodels.learners.selection import Width
from clpmodels.learners.training import Training
from clpmodels.lp import Program
from clpmodels.problem.objective import Objective
from clpmodels.problem.sharp import end_at
from clpmodels.problem.structure import Structure
from clpmodels.problem.target import SIDES

#: The most targets that have a say. More would cost time and change little.
MAX_TARGETS = 12


class BoundJudge:
    """Sums the widths of the targets' numerators, each in units of its coefficients' range.

    Numerators are compared, and not ratios, so that a rare source does not outvote the rest.
    """

    def __init__(self, structure: Structure, objectives: Iterable[Objective]) -> None:
        self._structure = structure
        self._objectives = [o for o in objectives if not o.varying][:MAX_TARGETS]
        self._programs: dict[bytes, Program] = {}

    def __call__(self, units: Training, predicted: Floats) -> Width:
        structure = self._structure
        predicted = structure.normalised(predicted)
        signals = signal(units.response, units.arm, units.propensity, units.cell_arm, predicted)
        signals = structure.to_rows(signals)
        programs = self._programs_at(units.shares())

        def width(guide: Floats) -> Floats:
            b = structure.to_rows(structure.normalised(guide))
            duals = sum((program.duals(b) for program in programs), np.zeros_like(b))
            return np.einsum("ij,ij->i", duals, signals)

        return width

    def _programs_at(self, shares: Floats) -> list[Program]:
        programs = []
        for objective in self._objectives:
            for side in SIDES:
                t = 0.0
                if objective.per is not None:
                    t, reason = end_at(self._structure, objective, side, shares)
                    if reason:
                        continue
                _, q = objective.linearised(side, t)
                if not np.all(np.isfinite(q)) or np.ptp(q) == 0:
                    continue
                q = q / np.ptp(q)
                if q.tobytes() not in self._programs:
                    self._programs[q.tobytes()] = self._structure.system.program(q)
                programs.append(self._programs[q.tobytes()])
        return [program for program in programs if program.bounded]
