"""Jewell's hierarchical model, with Sundt's estimators as Mangold (1987) gives them, and others.

Everything is computed on the leaves, with each node's values repeated on its leaves, so that the
plan reads its source once at any depth. Level 0 is the top. See docs/models/hierarchical.md.
"""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar, Literal

import polars as pl

from polars_cred.common import arguments
from polars_cred.common.arguments import Names
from polars_cred.common.expressions import Groups, blend, quotient
from polars_cred.common.frames import in_memory, side_by_side
from polars_cred.estimation import tables
from polars_cred.estimation.contract import Dates, Levels, Parameter
from polars_cred.estimation.diagnosis import (
    Diagnosis,
    Shortage,
    any_of,
    never_twice,
    no_observations,
    only_one,
)
from polars_cred.estimation.large_observations import check_large_observations
from polars_cred.estimation.model import OnBaseRate
from polars_cred.estimation.run import Run
from polars_cred.estimation.variance import (
    between_about,
    between_sums,
    observed,
    pooled_within,
    pseudo_variance,
    repeats,
    unbiased,
    weight,
    z_from_variances,
)
from polars_cred.experience.checked import starts_run
from polars_cred.experience.layout import Layout
from polars_cred.experience.rules import not_negative
from polars_cred.models.buhlmann_straub import (
    Collective,
    check_collective,
    describe_collective,
    known_collective,
    poisson_scale,
)
from polars_cred.results.record import Predictor
from polars_cred.results.terms.lookups import Lookup

# What the current level passes up: its nodes' weights and means, and the variance below them.
u, x, v = pl.col("u"), pl.col("x"), pl.col("v")
within = pl.col("within_variance")


@dataclass(frozen=True)
class _Level:
    index: int
    by: list[str]

    def __getitem__(self, name: str) -> pl.Expr:
        return pl.col(self.name(name))

    def name(self, name: str) -> str:
        return f"{name}_{self.index}" if self.index >= 0 else f"{name}_root"

    def set(self, **values: pl.Expr) -> list[pl.Expr]:
        return [value.alias(self.name(name)) for name, value in values.items()]

    def once(self, value: pl.Expr) -> pl.Expr:
        """The value on one leaf of each node and 0 on the others, so that a sum counts nodes."""
        return pl.when(self["first"]).then(value).otherwise(0.0)

    @property
    def nodes(self) -> Groups:
        return Groups(self.by if self.index < 0 else [self.name("node")])

    @property
    def above(self) -> "_Level":
        return _Level(self.index - 1, self.by)


@dataclass(frozen=True, eq=False, repr=False)
class Hierarchical(OnBaseRate):
    """Blend each node of a tree with its parent's estimate, from the top down.

    Args:
        levels: The columns of the hierarchy, top first. A node is its whole path.
        method: "ohlsson", "sundt", "buhlmann-gisler" or "iterative".
        collective: "credibility", "weighted" or a number.
        within_variance: A number, or "poisson" for claim counts. Left out: estimated.
        between_variance: A variance by level name. Those left out are estimated.
        base_rate: A column with an existing rate for a unit of weight, to fit a modifier to.

    >>> import polars as pl, polars_cred as cred
    >>> cohort = pl.col("state").is_in([1, 3])
    >>> claims = cred.datasets.hachemeister().with_columns(cohort=cohort)
    >>> model = cred.Hierarchical(["cohort", "state"], ratio="average_claim", weight="claims")
    >>> model.fit(claims).levels["cohort"]["estimate"].round(2).to_list()
    [1543.25, 1946.86]
    """

    levels: Names
    _: KW_ONLY
    method: Literal["ohlsson", "sundt", "buhlmann-gisler", "iterative"] = "ohlsson"
    collective: Collective = "credibility"
    within_variance: float | Literal["poisson"] | None = None
    between_variance: Mapping[str, float] | float | None = None

    _title: ClassVar[str] = "Hierarchical credibility"

    def _check_arguments(self) -> None:
        methods = ["ohlsson", "sundt", "buhlmann-gisler", "iterative"]
        arguments.choice("method", self.method, methods)
        check_collective(self.collective)
        if self.within_variance is not None:
            given = self.within_variance
            arguments.choice_or_number("within_variance", given, ["poisson"], at_least=0)
        self._refuse_keys_named("credibility_weight", "credibility_mean")
        self._given_between()

    def _key_names(self) -> tuple[str, ...]:
        return arguments.names("levels", self.levels)

    def _layout(self) -> Layout:
        layout = super()._layout()
        if self.within_variance != "poisson":
            return layout
        return not_negative(layout, "A Poisson within variance")

    def _given_between(self) -> list[float | None]:
        given = arguments.variances("between_variance", self.between_variance, self._key_names())
        return list(given.values())

    def _tree(self) -> list[_Level]:
        layout = self._layout()
        return [_Level(index, layout.by) for index in range(len(layout.keys))]

    def _solve(self, cells: pl.LazyFrame, run: Run) -> pl.DataFrame:
        layout, tree = self._layout(), self._tree()
        root, portfolio = tree[0].above, Groups(layout.by)
        for level in [root, *tree]:
            first = starts_run(layout.by + layout.keys[: level.index + 1])
            cells = cells.with_columns(level.set(first=first, node=first.cum_sum()))
        leaves = self._within(cells).with_columns(leaves=portfolio.sum(weight > 0), iterations=0.0)
        if self.method == "iterative":
            leaves = self._climb(leaves, "ohlsson", run)
            leaves = leaves.with_columns(
                level["between"].alias(level.name("start")) for level in tree
            )
        leaves = self._root(self._climb(leaves, self.method, run), root)

        for level in tree:
            z, parent = level["z"], level.above
            leaves = leaves.with_columns(
                level.set(
                    estimate=blend(level["mean"], z, parent["estimate"]),
                    error=level["between"] * (1 - z) + (1 - z) ** 2 * parent["error"],
                )
            )
        leaves = leaves.with_columns(**self._results(tree[-1]), collective=root["estimate"])
        diagnosis = Diagnosis(leaves, layout, run, self._shortages())
        self._diagnose(diagnosis)
        return diagnosis.solved

    def _within(self, leaves: pl.LazyFrame) -> pl.LazyFrame:
        if self.within_variance == "poisson":
            mean = Groups(self._layout().by).mean(observed, weight)
            return leaves.with_columns(within_variance=mean)
        if self.within_variance is not None:
            return leaves.with_columns(within_variance=float(self.within_variance))
        if self.method != "sundt":
            return leaves.with_columns(within_variance=pooled_within(Groups(self._layout().by)))
        # F*: each leaf's own variance, plainly averaged within its parent, and so on up.
        leaves = leaves.with_columns(within_variance=quotient(pl.col("squares"), repeats))
        for level in reversed(self._tree()):
            average = level.above.nodes.over(pl.when(level["first"]).then(within).mean())
            leaves = leaves.with_columns(within_variance=average)
        return leaves

    def _climb(self, leaves: pl.LazyFrame, method: str, run: Run) -> pl.LazyFrame:
        """Mangold's steps 2 to 8: each level's variance and z, from the leaves up."""
        leaves = leaves.with_columns(u=weight, x=observed, v=within)
        for level in reversed(self._tree()):
            leaves = self._between(leaves, level, method, run)
            between, parents = level["between"], level.above.nodes
            leaves = leaves.with_columns(level.set(z=z_from_variances(u, v, between), u=u, mean=x))
            # A level without variance passes its weights up unchanged.
            informs = (between > 0) & v.is_not_null()
            passed = level.once(pl.when(informs).then(level["z"]).otherwise(u))
            leaves = leaves.with_columns(u=passed).with_columns(
                u=parents.sum(u),
                x=parents.mean(x, u),
                v=pl.when(informs).then(between).otherwise(v),
            )
        return leaves

    def _between(self, leaves: pl.LazyFrame, level: _Level, method: str, run: Run) -> pl.LazyFrame:
        if (given := self._given_between()[level.index]) is not None:
            return leaves.with_columns(level.set(raw=pl.lit(given), between=pl.lit(given)))
        portfolio, parent = Groups(level.by), level.above
        known = known_collective(self.collective) if level.index == 0 else None
        if method == "iterative":
            return _iterate(level, run, in_memory(leaves), known).lazy()

        leaves = between_sums(leaves, parent.nodes, level.once(u), v, x)
        b, c, parent_weight = pl.col("B"), pl.col("c"), pl.col("u_total")
        if method == "ohlsson":
            raw = between = quotient(portfolio.sum(parent.once(b)), portfolio.sum(parent.once(c)))
        elif method == "sundt":
            raw = between = portfolio.mean(unbiased, parent.once(parent_weight * (c > 0)))
        else:
            counts = parent.once(parent_weight > 0)
            raw, between = (
                portfolio.mean(e, counts) for e in (unbiased, unbiased.clip(lower_bound=0))
            )
        if known is not None:
            raw = between = between_about(portfolio, level.once(u), v, x, known)
        between = between.clip(lower_bound=0).fill_null(0.0)
        return leaves.with_columns(level.set(raw=raw, between=between))

    def _root(self, leaves: pl.LazyFrame, root: _Level) -> pl.LazyFrame:
        """The collective, and its variance."""
        estimate, error, portfolio = x, quotient(v, u), root.nodes
        if self.collective == "weighted":
            total, tree = portfolio.sum(weight), self._tree()
            for level in tree:
                leaves = leaves.with_columns(level.set(weight=level.nodes.sum(weight)))
            spread = (each["between"] * portfolio.sum(weight * each["weight"]) for each in tree)
            estimate = portfolio.mean(observed, weight)
            error = quotient(within * total + pl.sum_horizontal(spread), total**2)
        elif self.collective != "credibility":
            estimate, error = pl.lit(float(self.collective)), pl.lit(0.0)
        error = pl.when(~any_of(self._shortages())).then(error)
        return leaves.with_columns(root.set(estimate=estimate, error=error))

    def _results(self, level: _Level) -> dict[str, pl.Expr]:
        error = level["error"]
        if self.within_variance == "poisson":
            error *= poisson_scale(level["estimate"], pl.col("estimate_root"))
        return {
            "estimate": level["estimate"],
            "z": level["z"],
            "complement": level.above["estimate"],
            "std_error": error.sqrt(),
        }

    def _shortages(self) -> list[Shortage]:
        leaves, estimates = pl.col("leaves"), None in self._given_between()
        needs_within = isinstance(self.within_variance, str | None)
        given = not (estimates or needs_within or isinstance(self.collective, str))
        return [
            no_observations((leaves == 0) & (not given)),
            only_one(
                (leaves == 1) & estimates & isinstance(self.collective, str),
                "risk",
                "`between_variance` or `collective`",
            ),
            never_twice(within.is_null(), "risk", "`within_variance`"),
        ]

    def _diagnose(self, diagnosis: Diagnosis) -> None:
        if None in self._given_between():
            check_large_observations(diagnosis, within_is_given=self.within_variance is not None)
        for level, name, given in zip(
            self._tree(), self._key_names(), self._given_between(), strict=True
        ):
            if given is None:
                diagnosis.warn(
                    level["between"] == 0,
                    f"The between variance of {name!r} is set to 0: no parent has two such nodes, "
                    "or they differ by no more than chance. Each takes its parent's estimate.",
                )

    def _columns(self) -> list[str | tuple[str, str]]:
        ancestors = enumerate(self._key_names()[:-1])
        traced = [(f"estimate_{index}", f"{name}_estimate") for index, name in ancestors]
        return ["z", "complement", "std_error", *traced]

    def _parameters(self) -> list[Parameter]:
        levels = list(enumerate(self._key_names()))
        return [
            Parameter("collective"),
            Parameter("within_variance"),
            *(Parameter("between_variance", name, f"between_{index}") for index, name in levels),
            *(Parameter("between_variance_raw", name, f"raw_{index}") for index, name in levels),
            Parameter("iterations"),
        ]

    def _levels(self, solved: pl.DataFrame) -> Levels:
        found, keys = {}, self._layout().keys
        for level, name in zip(self._tree(), self._key_names(), strict=True):
            passed = {"credibility_weight": level["u"], "credibility_mean": level["mean"]}
            columns = {n: value.first() for n, value in (self._results(level) | passed).items()}
            found[name] = tables.level(solved, self._layout(), keys[: level.index + 1], **columns)
        return found

    def _predictor(self, solved: pl.DataFrame, levels: Levels, dates: Dates) -> Predictor:
        result = "estimate" if self.base_rate is None else "modifier"
        nodes = [
            side_by_side([*table.get_columns()[: table.columns.index("n")], table[result]])
            for table in levels.values()
        ]
        root = tables.lookup(solved, self._layout(), self._layout().by, "collective")
        return Predictor((Lookup((*reversed(nodes), root)),))

    def _assumptions(self) -> list[str]:
        variances = {"within": self.within_variance}
        variances |= zip(map(repr, self._key_names()), self._given_between(), strict=True)
        return [
            f"nested levels: {' > '.join(self._key_names())}",
            *(
                f"{name} variance: {f'estimated ({self.method})' if given is None else 'given'}"
                for name, given in variances.items()
            ),
            describe_collective(self.collective),
        ]


def _iterate(level: _Level, run: Run, leaves: pl.DataFrame, known: float | None) -> pl.DataFrame:
    # A level's fixed point depends only on the levels below it, so each is solved in its turn.
    between, steps = pseudo_variance(
        leaves, Groups(level.by), level.above.nodes, level.once(u), v, x, level["start"], run, known
    )
    return leaves.with_columns(between.alias(level.name("between")), pl.col("iterations") + steps)
