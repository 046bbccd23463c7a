"""A state that is a binary outcome in each of several periods."""

import re
from dataclasses import dataclass, replace
from typing import Any

from clpmodels.exceptions import CLPError, listing, warn
from clpmodels.outcomes.states import States
from clpmodels.sample.outcome import coded, joint
from clpmodels.sample.read import Sample


@dataclass(frozen=True)
class Histories(States):
    def arranged(self, sample: Sample, arms: Any) -> Sample:
        names = [str(part.name) for part in sample.parts]
        if len(names) < 2:
            raise CLPError(
                "state_dependence needs a column for each period, as in 'y0 + y1 + y2 ~ 1'. If the "
                "data have a row for each period, reshape them with DataFrame.pivot."
            )
        remedy = "Make it 0 or 1, as with I(y > 0)."
        parts, notes = zip(*(coded(part, (0, 1), remedy) for part in sample.parts), strict=True)
        said = [note for note in notes if note]
        numbered = [re.fullmatch(r"(\D*)(\d+)(\D*)", name) for name in names]
        times = [int(match[2]) for match in numbered if match]
        alike = len(times) == len(names) and len({m.group(1, 3) for m in numbered if m}) == 1
        if alike and times != sorted(times):
            said.append(
                f"The periods are taken in the order {listing(names)}, though their numbers do not "
                "rise. If that is not their order in time, write the earliest first."
            )
            warn(said[-1])
        outcome = joint(list(parts)).rename(" + ".join(names))
        return replace(sample, outcome=outcome, notes=(*sample.notes, *said))
