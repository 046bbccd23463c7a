"""A simulated Jobs First panel."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from clpmodels._typing import Floats, Ints
from clpmodels.datasets import population
from clpmodels.exceptions import CLPError, listing

# Bin j is (_EDGES[j - 1], _EDGES[j]] times the poverty line, and bin 0 is no earnings. The
# design leaves the last bin open; the simulation has to end it somewhere.
_EDGES = np.array([0, 0.2, 0.4, 0.6, 0.8, 1, 1.2, 1.4, 2.4])
# By a state's earnings digit.
_FIRST_BIN = np.array([0, 1, 6])
_BIN_COUNT = np.array([1, 5, 3])
_CENT = 0.01


def simulate_jobs_first(
    n: int = 2500,
    quarters: int = 5,
    *,
    signal: float = 1.0,
    random_state: int | np.random.Generator | None = None,
) -> pd.DataFrame:
    """Simulate the Jobs First experiment as Khandamiryan and Semenova do.

    A fair coin assigns each person to AFDC or Jobs First. Her type is drawn from the shares
    (1 - p) P + p Q, where P and Q are fixed and logit p is `signal` times a nonlinear index
    of her covariates. She is then repeated unchanged in every quarter, so fit with
    ``groups="id"``.

    Parameters
    ----------
    n : int
        The number of people.
    quarters : int
        The number of rows for each person.
    signal : float
        How much the covariates say about the type. At 0 they are noise.
    random_state : int, Generator or None
        The seed.

    Returns
    -------
    DataFrame
        A row for each person and quarter, with these columns.

        - ``id`` and ``quarter``, both counted from 1.
        - ``D``: 0 for AFDC and 1 for Jobs First.
        - ``state``: earnings (0 none, 1 up to the poverty line, 2 above it) and welfare
          (n off, p on), as in ``"1p"``.
        - ``granular_state``: the same with earnings in bins, as in ``"b3p"``. Bins b1 to b5
          are fifths of the poverty line; b6, b7 and b8 run to 1.2 times it, to 1.4 times it
          and beyond. A bin includes its upper edge.
        - ``earnings``, ``poverty_line`` and ``grant``, in dollars a month. The last two are
          stylised, and rise with ``kidcount``.
        - ``welfare``: 1 on welfare and 0 off it.
        - The 28 covariates of `jobs_first_covariates`.

    See Also
    --------
    jobs_first_truth : The true values and the sharp bounds.
    jobs_first_shares : The true first stage.

    Notes
    -----
    Given the coarse type, bins are uniform and independent of the covariates. A person who
    stays in her state keeps her bin, except in 1p. Everyone is thus of a type that the sharp
    granular design allows.

    Examples
    --------
    >>> data = simulate_jobs_first(random_state=0)
    >>> data.shape
    (12500, 37)
    >>> sorted(data["state"].unique())
    ['0n', '0p', '1n', '1p', '2n', '2p']
    """
    n, quarters = _check_count("n", n), _check_count("quarters", quarters)
    signal = population.check_signal(signal)
    try:
        rng = np.random.default_rng(random_state)
    except (TypeError, ValueError) as error:
        raise CLPError(
            "random_state must be a non-negative integer, a NumPy Generator or None, "
            f"not {random_state!r}."
        ) from error
    covariates = population.draw_covariates(n, rng)
    arm = rng.integers(2, size=n)
    poverty_line = 645.0 + 220 * covariates["kidcount"]
    p = population.mixing_probability(covariates, signal)
    people = {
        "D": arm,
        **draw_outcomes(p, arm, poverty_line, rng),
        "poverty_line": poverty_line,
        "grant": 343.0 + 100 * covariates["kidcount"],
        **covariates,
    }
    person, quarter = np.divmod(np.arange(n * quarters), quarters)
    columns = {name: values[person] for name, values in people.items()}
    return pd.DataFrame({"id": person + 1, "quarter": quarter + 1, **columns})


def jobs_first_covariates() -> list[str]:
    """The names of the 28 baseline covariates of `simulate_jobs_first`.

    Returns
    -------
    list of str
        Nine indicators; the youngest child's age, the number of children and years employed;
        and eight lags each of earnings and of AFDC payments. The indicators ``white``,
        ``black`` and ``hisp`` sum to one.

    Examples
    --------
    >>> "state ~ " + " + ".join(jobs_first_covariates())
    'state ~ age2534 + white + black + ... + afdc7 + afdc8'
    """
    return list(population.COVARIATES)


def jobs_first_shares(data: pd.DataFrame, *, signal: float = 1.0) -> pd.DataFrame:
    """The true b(x) = P(state | arm, x) for rows of `simulate_jobs_first`.

    Parameters
    ----------
    data : DataFrame
        Rows with the simulation's covariates.
    signal : float
        The value that the rows were simulated with.

    Returns
    -------
    DataFrame
        The index of `data`, and a column for each (arm, state), arm by arm. As the
        ``first_stage`` of a fit, it is the one that no learner can improve on.

    Examples
    --------
    >>> data = simulate_jobs_first(n=2, quarters=1, signal=0, random_state=0)
    >>> jobs_first_shares(data, signal=0)[1].round(3)
    state     0n     1n    2n    0p     1p     2p
    0      0.115  0.155  0.13  0.06  0.485  0.055
    1      0.115  0.155  0.13  0.06  0.485  0.055
    """
    signal = population.check_signal(signal)
    if not isinstance(data, pd.DataFrame):
        raise CLPError(f"data must be a pandas DataFrame, not {type(data).__name__}.")
    if absent := [name for name in population.PREDICTORS if name not in data.columns]:
        raise CLPError(
            f"data lacks the columns {listing(absent)}. Pass rows of simulate_jobs_first()."
        )
    x = {name: data[name].to_numpy(dtype=float, na_value=np.nan) for name in population.PREDICTORS}
    return pd.DataFrame(
        population.state_shares(population.mixing_probability(x, signal)),
        index=data.index,
        columns=pd.MultiIndex.from_product([[0, 1], population.STATES], names=["arm", "state"]),
    )


def draw_types(p: Floats, rng: np.random.Generator) -> tuple[Ints, Ints]:
    """Each person's state, as a position in `STATES`, and earnings bin: both (n, arms)."""
    cumulative = population.type_shares(p).cumsum(axis=1)[:, :-1]
    kind = (rng.random((len(p), 1)) >= cumulative).sum(axis=1)
    state = np.array([[population.STATES.index(s) for s in t] for t in population.TYPES])[kind]
    digit = np.array([int(label[0]) for label in population.STATES])[state]
    bins = _FIRST_BIN[digit] + rng.integers(_BIN_COUNT[digit])
    keeps_bin = (state[:, 0] == state[:, 1]) & (state[:, 0] != population.STATES.index("1p"))
    bins[keeps_bin, 1] = bins[keeps_bin, 0]
    return state, bins


def draw_outcomes(
    p: Floats, arm: Ints, poverty_line: Floats, rng: np.random.Generator
) -> dict[str, Any]:
    """The columns that describe each person's state in her own arm."""
    state, bins = (both[np.arange(len(p)), arm] for both in draw_types(p, rng))
    welfare = np.array([label.endswith("p") for label in population.STATES], dtype=np.int64)[state]
    granular = [[(f"b{j}" if j else "0") + receipt for receipt in "np"] for j in range(len(_EDGES))]
    # A cent clear of both edges, so that the bin does not turn on how an edge is rounded.
    low, high = _EDGES[bins - 1] * poverty_line + _CENT, _EDGES[bins] * poverty_line - _CENT
    earnings = np.where(bins > 0, low + rng.random(len(p)) * (high - low), 0).round(2)
    return {
        "state": np.array(population.STATES, dtype=object)[state],
        "granular_state": np.array(granular, dtype=object)[bins, welfare],
        "earnings": earnings,
        "welfare": welfare,
    }


def _check_count(name: str, value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise CLPError(f"{name} must be a positive integer, not {value!r}.")
    return int(value)
