"""What reports say of each preset: its setting, its source, and what its targets mean."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from clpmodels.problem.structure import Structure


@dataclass(frozen=True)
class About:
    """One design in words. ``{key}`` cites an entry of the bibliography.

    Attributes
    ----------
    setting
        It completes "We estimate ...".
    targets
        The meaning of each target, by its name up to any bracket.
    numbered
        What a whole number in brackets is: the ``"position"`` of an arm or of a treatment, its
        ``"value"`` if that is a number and otherwise its position, or neither.
    """

    setting: str
    targets: Mapping[str, str] = field(default_factory=dict)
    numbered: str = ""


#: Stands for the name of any flow between two states, such as ``"1n->1r"``.
FLOW = "->"
_MEANS = {"ate": "the average effect", "mean": "a mean potential outcome"}
_ATT = {"att": "the average effect among the treated"}

#: By the title of the design, up to any comma or parenthesis.
PRESETS = {
    "Balke-Pearl": About(
        "the bounds of {balke1997} for a treatment that an instrument only encourages",
        _MEANS
        | _ATT
        | {
            "risk ratio": "the ratio of two mean potential outcomes",
            "late": "the average effect among the compliers",
            "compliers": "the share of compliers",
        },
        "position",
    ),
    "envelope": About(
        "the mean of the least or of the greatest of several regression functions, as in "
        "{khandamiryan2026}",
        {"min": "the mean of the least", "max": "the mean of the greatest"},
    ),
    "Frechet-Hoeffding": About(
        "bounds on the joint distribution of the potential outcomes from its margins, as in "
        "{heckman1997}",
        {
            "ate": _MEANS["ate"],
            "helped": "the share whose outcome the treatment improves",
            "harmed": "the share whose outcome the treatment worsens",
            "unaffected": "the share whose outcome the treatment leaves as it is",
            "always": "the share with the better outcome in every arm",
            "never": "the share with the worse outcome in every arm",
            "variance": "the variance of the individual effect",
        },
        "position",
    ),
    "Graph": About(
        "the bounds that a causal graph implies through its response types, as in {sachs2023}"
    ),
    "Heckman-Pinto": About(
        "bounds for the response types of an instrument, in the setting of {heckman2018}",
        {
            "share": "the share of a response type",
            "mean": "the mean outcome under a treatment among those of a response type",
        },
    ),
    "Horowitz-Manski": About(
        "the worst-case bounds of {horowitz2000} for missing outcomes", _MEANS, "position"
    ),
    "Kitamura-Stoye": About(
        "bounds under the random utility model of {kitamura2018}",
        {
            "demand": "the mean demand for a good on the counterfactual budget",
            "better off": "the share who prefer their choice on a budget to that on the first",
        },
    ),
    "Kline-Tartari": About(
        "bounds on the responses to a welfare reform in the model of {kline2016}",
        {FLOW: "a flow between two states, as a share of its source under AFDC"},
    ),
    "Lee": About(
        "bounds under sample selection, in the setting of {lee2009}",
        {
            "ate": "the average effect among those who would be selected with or without treatment",
            "qte": "a quantile effect among those who would be selected with or without treatment",
            "always selected": "the share who would be selected with or without treatment",
        },
        "position",
    ),
    "Luedtke-van der Laan": About(
        "the mean outcome under the best or the worst treatment rule, as in {luedtke2016}",
        {"max": "the mean under the best rule", "min": "the mean under the worst rule"},
    ),
    "Manski": About(
        "the bounds of {manski1990} for a treatment that people choose", _MEANS, "value"
    ),
    "Marginal sensitivity": About(
        "bounds under the marginal sensitivity model of {tan2006}, as sharpened by {dorn2023}",
        _MEANS | _ATT,
        "position",
    ),
    "Mediation": About(
        "bounds for a mediator that is not randomized, as in {sachs2023} and {kwon2024}",
        {
            "ate": _MEANS["ate"],
            "direct": "the natural direct effect",
            "indirect": "the natural indirect effect",
            "controlled": "a controlled direct effect",
            "affected": "the share whose outcome changes, among those whose mediator has the "
            "value in brackets in both arms",
            "defiers": "the share of defiers",
        },
    ),
    "Robins": About("mean potential outcomes, which are point-identified", _MEANS, "position"),
    "State dependence": About(
        "bounds on state dependence in the dynamic potential outcomes model of {torgovitsky2019}",
        {
            "positive": "the share with positive state dependence",
            "negative": "the share with negative state dependence",
            "ate": "the average effect of the last period's outcome",
        },
    ),
    "survey response": About(
        "bounds under both non-compliance and non-response, in the response types of {balke1997} "
        "extended by who responds",
        {
            "ate": "the average effect among the compliers who would respond under any assignment "
            "and treatment",
            "responding ate": "the average effect among the compliers who would respond under "
            "both assignments",
            "always-observed compliers": "the share of compliers who would respond under any "
            "assignment and treatment",
            "responding compliers": "the share of compliers who would respond under both "
            "assignments",
        },
    ),
}
_CUSTOM = About("bounds that are the optimal values of a linear program in unobserved types")


def about(structure: Structure) -> About:
    """The entry of a design, which is the same once it is refined."""
    return PRESETS.get(structure.title.partition(",")[0].partition(" (")[0], _CUSTOM)
