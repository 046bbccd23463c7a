"""Every design under every sampling, with the default first stage and the default interval."""

from functools import cache, partial
from typing import NamedTuple

from numpy.random import Generator

from benchmarks.coverage.case import Case, Draw, first_target
from benchmarks.coverage.populations import POPULATIONS, TIED, Population
from benchmarks.coverage.samplings import ROLES, SAMPLINGS, sample

#: A fit with covariates costs ten times as much, so by default each design gets two of them.
WITH_COVARIATES = {
    "balke_pearl": ("both", "tied"),
    "envelope": ("clustered", "tied"),
    "frechet_hoeffding": ("plain", "small"),
    "heckman_pinto": ("stratified", "small"),
    "horowitz_manski": ("clustered", "weighted"),
    "kitamura_stoye": ("plain", "weighted"),
    "kline_tartari": ("clustered", "tied"),
    "kline_tartari_gains": ("plain", "stratified"),
    "lee": ("both", "tied"),
    "luedtke_van_der_laan": ("plain", "tied"),
    "manski": ("weighted", "tied"),
    "marginal_sensitivity": ("clustered", "small"),
    "mediation": ("stratified", "weighted"),
    "robins": ("both", "small"),
    "state_dependence": ("plain", "clustered"),
    "survey_response": ("stratified", "small"),
    "from_restrictions": ("both", "weighted"),
    "from_dag": ("stratified", "both"),
}


class Cell(NamedTuple):
    design: str
    sampling: str
    covariates: bool

    @property
    def name(self) -> str:
        return f"{self.design}, {self.sampling}" + ", covariates" * self.covariates

    @property
    def routine(self) -> bool:
        return not self.covariates or self.sampling in WITH_COVARIATES[self.design]

    @property
    def population(self) -> Population:
        return (TIED if self.sampling == "tied" else POPULATIONS)[self.design]


_truth = cache(Population.truth)


def _draw(cell: Cell, rng: Generator) -> Draw:
    population = cell.population
    data = sample(rng, population, SAMPLINGS[cell.sampling](rng))
    model = population.model(data, cell.covariates, **{r: r for r in ROLES if r in data})
    return first_target(model.fit(targets=population.target), _truth(population, cell.covariates))


#: A design with no treatment has nothing to assign within strata.
CELLS = [
    Cell(design, sampling, covariates)
    for design, population in POPULATIONS.items()
    for sampling in SAMPLINGS
    for covariates in (False, True)
    if population.roles or sampling not in ("stratified", "both")
]
CASES: dict[str, Case] = {cell.name: partial(_draw, cell) for cell in CELLS}
