"""The random choices that all designs share: people, villages, outcomes, bins and units."""

import numpy as np

from tests.twins.population import require

KINDS = ("binary", "ordinal", "binned", "heaped", "continuous", "long-tailed")
DISCRETE = KINDS[:2]
UNBINNED = tuple(kind for kind in KINDS if kind != "binned")
DIRECTIONS = (None, "increasing", "increasing", "decreasing")
READINGS = ("edges", "edges", "linear", "midpoint", "index")
#: People enough that two arms of a continuous outcome are read on knots.
MANY = 104
#: First stages and their chances. The slow ones are rare.
STAGES = {
    "ols": 40, "true shares": 30, "ridge": 10, "logit": 6, "lasso": 2, "forest": 2, "auto": 2,
    "post-lasso": 1, "logit-lasso": 1, "latent": 1,
}  # fmt: skip


class Draw:
    """People live in villages, and a village has one value of the covariate.

    `factor` multiplies the outcome's unit, and changes no random choice.
    """

    def __init__(self, rng, factor=1.0):
        self.rng, self.features = rng, set()
        self.stage = None
        if self.chance(0.2):
            chances = np.array(list(STAGES.values()))
            self.stage = str(rng.choice(list(STAGES), p=chances / chances.sum()))
        self.n = self.pick(
            [6, 8, 10, 12, 16, MANY, MANY] if self.stage is None else [16, 16, 16, MANY]
        )
        villages = 2 if self.stage is None else 8
        self.village = np.arange(self.n) % villages
        self.x = rng.normal(size=villages).round(2)
        self.weighting = self.pick([None, None, "weights", "freq_weights"])
        self.weight = {
            None: np.ones(self.n),
            "weights": rng.lognormal(0, 0.7, self.n),
            "freq_weights": rng.integers(1, 40, self.n),
        }[self.weighting]
        self.decade = self.pick([0] * 8 + list(range(-6, 10)))
        self.factor, self.unit = factor, 10.0**self.decade * factor
        self.kind, self.reading, self.bins = "states", None, None
        #: The outcome's greatest absolute value, by which rounding is judged.
        self.size = 1.0

    def chance(self, p):
        return bool(self.rng.random() < p)

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def count(self, feature, p=0.25):
        """Two, or now and then three."""
        if not self.chance(p):
            return 2
        self.features.add(feature)
        return 3

    def index(self, columns):
        """(n, columns) latent indices. Many are joined in an extreme way, to test the very ends."""
        rng, n = self.rng, self.n
        first = rng.normal(size=n) + self.pick([0, 1]) * self.x[self.village]
        found = [first]
        for _ in range(columns - 1):
            shift = rng.normal(0, 0.8)
            joined = [
                first + shift,
                first + shift * (rng.random(n) < 0.3),
                first + np.abs(rng.normal(size=n)) * (rng.random(n) < 0.5),
                first * rng.uniform(0.3, 2) + shift,
                shift - first,
                first + rng.normal(shift, 0.5, n),
                rng.normal(shift, 1, n),
            ]
            found.append(self.pick(joined))
        return np.column_stack(found)

    def ordered(self, index, direction, breaks=True):
        """Indices that move one way from column to column. Now and then a few go the other way."""
        if not direction:
            return index
        index = np.sort(index, axis=1)[:, :: -1 if direction == "decreasing" else 1]
        if breaks and self.chance(0.45):
            against = self.rng.random(len(index)) < self.pick([0.05, 0.2])
            index = np.where(against[:, None], index[:, ::-1], index)
        return index

    def levels(self, index, count):
        """A choice among ordered levels, each of which somebody takes."""
        found = np.digitize(index, np.sort(self.rng.normal(0, 0.7, count - 1)))
        require(len(np.unique(found)) == count)
        return found

    def outcomes(self, index, seen=None, kinds=KINDS, readings=READINGS):
        """Outcomes that rise with the index. An unseen one takes a value that somebody shows."""
        self.kind = self.pick(kinds)
        shape = self.pick(KINDS[3:]) if self.kind == "binned" else self.kind
        y = self._shaped(index, shape) * self.unit
        shown = np.unique(y if seen is None else y[seen])
        require(len(shown) > 1)
        y = shown[np.minimum(np.searchsorted(shown, y), len(shown) - 1)]
        self.size = float(np.abs(y).max())
        if self.kind == "binned":
            self._cut(shown, self.pick(readings))
        return y

    def _shaped(self, index, shape):
        if shape == "binary":
            return 1.0 * (index > self.rng.normal(0, 0.6))
        if shape == "ordinal":
            values = self.pick([[1, 2, 3], [0, 1, 2, 3, 4], [-2, -1, 0, 1, 2], [0, 0.1, 0.3, 2.5]])
            cuts = np.sort(self.rng.normal(size=len(values) - 1))
            return np.array(values, dtype=float)[np.digitize(index, cuts)]
        if shape == "heaped":
            if self.chance(0.5):
                return np.maximum(index, 0.0)
            return np.clip(np.round(4 * index) * 5 + 30, 0, 60)
        if shape == "continuous":
            return index + self.pick([0, 0, 5, -5, 2000])
        return self.pick([np.exp(2 * index), np.sinh(2 * index)])

    def _cut(self, shown, reading):
        require(len(shown) > 5)
        self.reading = reading
        self.features.add(f"binned={reading}")
        if reading in ("edges", "linear") and self.chance(0.3):
            self.bins = self.pick([2, 3, 4])
            return
        inner = np.sort(self.rng.choice(shown[1:-1], self.pick([1, 2, 2, 3]), replace=False))
        slack = self.pick([0, 0.25]) * np.ptp(shown)
        self.bins = [float(edge) for edge in (shown[0] - slack, *inner, shown[-1] + slack)]
        self.size = len(self.bins) if reading == "index" else np.abs(self.bins).max()

    @property
    def options(self):
        """What a preset is told of the bins."""
        return {} if self.bins is None else {"bins": self.bins, "binned": self.reading}

    @property
    def exact(self):
        """Whether the design reads means of the outcome without loss."""
        return self.reading != "edges"

    def meant(self, y):
        """The outcome that the bounds are for."""
        if self.reading not in ("midpoint", "index"):
            return y
        edges = np.array(self.bins)
        number = np.searchsorted(edges[1:-1], y, side="left")
        return number if self.reading == "index" else (edges[number] + edges[number + 1]) / 2

    def limits(self, y):
        """A range for the outcome, or None for the sample's."""
        low, high, span = float(y.min()), float(y.max()), float(np.ptp(y))
        return self.pick([None, None, (low, high), (low - span, high + span), (low, np.inf)])


def against(values, direction):
    """Whose values go against a direction, from one column to the next."""
    sign = {"increasing": 1, "decreasing": -1}.get(direction, 0)
    return (sign * np.diff(1.0 * values, axis=1) < 0).any(axis=1)
