"""What a saved file holds, and under which names."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from clpmodels._typing import Floats
from clpmodels.crossfit.fit import Fit
from clpmodels.description import Description
from clpmodels.estimate.ends import Estimates
from clpmodels.problem.design import Design, problem_of
from clpmodels.problem.objective import Objective, Resolved
from clpmodels.problem.problem import Problem
from clpmodels.problem.target import Target
from clpmodels.storage import archive, indexes, scalars
from clpmodels.storage.migrations import upgraded
from clpmodels.storage.records import RECORDS

_KIND_OF = {cls: kind for kind, (cls, _) in RECORDS.items()}


@dataclass(frozen=True, eq=False)
class Saved:
    """The parts of results that do not need the user's data frame."""

    index: pd.Index
    design: Design
    fit: Fit
    description: Description
    stated: dict[str, Objective]
    joint: bool
    estimates: Estimates


def save(path: archive.FilePath, saved: Saved) -> None:
    problem, writer = problem_of(saved.design), _Writer()
    names = problem.targets if problem.has_targets else {}
    resolved = problem.resolved(names)
    parts = {
        "index": saved.index,
        "fit": saved.fit,
        "wider": problem.wider,
        # A target that varies with the data is a function, so that only its name is kept.
        "design_targets": {n: resolved[n].objective if n in resolved else None for n in names},
        "description": saved.description,
        "stated": saved.stated,
        "joint": saved.joint,
        "estimates": saved.estimates,
    }
    content = {name: writer.encode(part) for name, part in parts.items()}
    archive.write(path, content, writer.arrays)


def load(path: archive.FilePath) -> Saved:
    return archive.read(path, _parse)


def _parse(content: dict[str, Any], array: Callable[[int], np.ndarray]) -> Saved:
    array = cache(array)
    parts = {name: _decode(part, array) for name, part in content.items()}
    structure = parts["fit"].structure
    targets = {
        name: Target.varying(_not_saved) if own is None else Resolved(own, structure.types)
        for name, own in parts["design_targets"].items()
    }
    return Saved(
        index=parts["index"],
        design=Design(Problem(structure, added=targets, unrestricted=parts["wider"])),
        fit=parts["fit"],
        description=parts["description"],
        stated=parts["stated"],
        joint=parts["joint"],
        estimates=parts["estimates"],
    )


def _not_saved(data: pd.DataFrame) -> Floats:
    raise AssertionError("A varying target is refused before this, as there are no data.")


class _Writer:
    """Turns values into JSON, and collects their arrays. One that is shared is stored once."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        self._numbers: dict[tuple[Any, ...], int] = {}

    def encode(self, value: Any) -> Any:
        if isinstance(value, tuple):
            return [self.encode(part) for part in value]
        if isinstance(value, np.ndarray):
            return {"array": self._number(value), "shape": value.shape}
        if isinstance(value, dict):
            return {"mapping": self.encode(tuple(value.items()))}
        if isinstance(value, pd.Index):
            return {"index": self.encode(indexes.to_parts(value))}
        if kind := _KIND_OF.get(type(value)):
            names = RECORDS[kind][1]
            fields = {name: self.encode(getattr(value, names[name])) for name in names}
            return {"record": kind, "fields": fields}
        return scalars.encode(value)

    def _number(self, array: np.ndarray) -> int:
        # An axis that was made by broadcasting is stored once over, and broadcast again.
        array = array[tuple(slice(None if stride else 1) for stride in array.strides)]
        # The list keeps each array alive, so that no other can come to have its address.
        key = (array.ctypes.data, array.shape, array.strides, array.dtype.str)
        if key not in self._numbers:
            self._numbers[key] = len(self.arrays)
            self.arrays.append(array)
        return self._numbers[key]


def _decode(stored: Any, array: Callable[[int], np.ndarray]) -> Any:
    match stored:
        case list():
            return tuple(_decode(part, array) for part in stored)
        case {"array": number, "shape": shape}:
            values = array(number)
            return values if list(values.shape) == shape else np.broadcast_to(values, shape)
        case {"mapping": pairs}:
            return dict(_decode(pairs, array))
        case {"index": parts}:
            return indexes.from_parts(_decode(parts, array))
        case {"record": kind, "fields": fields}:
            cls, names = RECORDS[kind]
            parts = upgraded(kind, {name: _decode(part, array) for name, part in fields.items()})
            return cls(**{names[name]: value for name, value in parts.items()})
    return scalars.decode(stored)
