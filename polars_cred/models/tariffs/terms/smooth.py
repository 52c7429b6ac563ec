"""A factor whose levels have an order: a curve through knots, and each level's own departure."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import polars as pl

from polars_cred.common.frames import side_by_side
from polars_cred.errors import DataError, show
from polars_cred.estimation.diagnosis import Diagnosis
from polars_cred.models.tariffs.solver.solution import Estimate, Solution
from polars_cred.models.tariffs.terms.joint_term import JointTerm, NodePrior
from polars_cred.models.tariffs.terms.term import Shrinkage, TermContext, TermResult, Value
from polars_cred.numerics.arrays import Mask, Vector
from polars_cred.numerics.basis import Basis
from polars_cred.numerics.curve_nodes import PARTS, CurveNodes
from polars_cred.numerics.ordering import Order
from polars_cred.numerics.segments import ratio
from polars_cred.results.keys.labels import position_of
from polars_cred.results.keys.matching import as_labels
from polars_cred.results.terms.curves import KnottedCurve

_FAR_BELOW = 0.1
# Of the logarithm of a code's effect. Estimated from one thin code, it would often follow its luck.
_OFF_CURVE_VARIANCE = 0.25
_PARAMETERS = {
    "own": "between_variance",
    "walk": "curve_variance",
    "line": "trend_variance",
    "bend": "bend_variance",
    "early": "early_variance",
}


@dataclass(frozen=True)
class _Placed:
    """What follows from all the fit's levels."""

    nodes: CurveNodes
    basis: Basis
    portfolios: list[CurveNodes]
    # The labels off the curve, in the factor's dtype.
    codes: pl.Series


@dataclass
class Smooth(JointTerm):
    # The variance of a level's own departure, and those of the curve's steps and of its trend.
    # None: estimated.
    own: float | None = None
    curve: tuple[float, float] | None = None
    off_curve: Sequence[Any] = ()
    placed: _Placed | None = None

    shrinkage, parts = Shrinkage.NEIGHBOURS, PARTS

    def assumptions(self) -> list[str]:
        how = "estimated (REML)" if self.estimates_variance else "given"
        off = f"; off the curve: {', '.join(map(show, self.off_curve))}" * bool(self.off_curve)
        return [f"{self.name}: shrunk towards a smooth curve, variances {how}{off}"]

    @property
    def estimates_variance(self) -> bool:
        return self.own is None or self.curve is None

    @property
    def finds_its_shape(self) -> bool:
        return self.curve is None

    @property
    def codes(self) -> pl.Series:
        return self._placed.codes

    @property
    def direction(self) -> str | None:
        return None

    def on(self, context: TermContext) -> Self:
        term = super().on(context)
        term.placed = self.placed or term._place()
        return term

    @property
    def nodes(self) -> CurveNodes:
        return self._placed.nodes

    @property
    def whole_basis(self) -> Basis:
        return self._placed.basis

    def prior(self, place: int) -> NodePrior:
        nodes, given = self._placed.portfolios[place], dict[str, float]()
        if self.curve is not None:
            given |= {"walk": self.curve[0], "line": self.curve[1], "bend": 0, "early": 0}
        elif nodes.count <= 3:
            # So few knots cannot tell the parts apart.
            given |= {"walk": 0} | ({"own": 0} if nodes.count == 2 else {})
        if self.context.structure.multiplies:
            given["off"] = _OFF_CURVE_VARIANCE
        observations = self.context.tariff_cells.cells.totals.n[place]
        if self.own is not None:
            given["own"] = self.own
        elif self.context.estimates_noise and 2 * nodes.on_curve.sum() > observations:
            # Where most levels are seen once, a level's own departure is one with the noise.
            given["own"] = 0
        return NodePrior(nodes.components(), given)

    def prior_mean(self, place: int, nodes: Vector) -> Vector:
        """A level off the curve is shrunk to the mean of the effects, not of their logarithms."""
        own, mean = self._placed.portfolios[place], np.zeros_like(nodes)
        if own.off_count and own.count and self.context.structure.multiplies:
            centred = nodes[: own.count] - own.knot_weights @ nodes[: own.count]
            mean[own.count : own.count + own.off_count] = np.log(own.knot_weights @ np.exp(centred))
        return mean

    def update(self, solution: Solution, estimate: Estimate) -> None:
        nodes, labels, variances = self.nodes, self.factor.labels, self._variances(estimate)
        own, off = (self.levels.spread(np.nan_to_num(variances[name])) for name in ("own", "off"))
        departs = nodes.departs[labels] | self.levels.spread(self._has_every_value)
        between = np.where(nodes.is_off[labels], off, own * departs)
        signal = between * estimate.weight
        estimate.z = ratio(signal, signal + self.levels.spread(solution.within))
        estimate.variance = (1 - estimate.z) * between

    def flat(self) -> Estimate:
        estimate = super().flat()
        estimate.details["complement"] = estimate.effect.copy()
        return estimate

    def finish(self, estimate: Estimate, offset: Vector) -> None:
        structure, variances = self.context.structure, self._variances(estimate)
        curve = np.zeros((self.levels.count, self.basis.width))
        for index, place in enumerate(self.context.cells.places):
            own = self._placed.portfolios[place]
            found = {name: np.nan_to_num(each[index]) for name, each in variances.items()}
            curve[index, : own.count] = own.curve(estimate.values["nodes"][index], found)
        complement = structure.unlink(self.basis.at_levels(curve))
        estimate.details["complement"] = structure.join(complement, self.levels.spread(offset))

    def complete(self, estimate: Estimate, solved: Mask) -> None:
        nodes, effect, curve = self.nodes, estimate.effect, estimate.details["complement"]
        seen, owner = solved & ~nodes.is_off, self.levels.owner
        if (between := ~solved & ~nodes.is_off & self.levels.any(seen)[owner]).any():
            effect[between] = curve[between] = Order(owner[seen], nodes.position[seen]).priced(
                effect[seen],
                curve[seen],
                owner[between],
                nodes.position[between],
                nodes.shift[seen],
                geometric=self.context.structure.multiplies,
            )
        curve[nodes.is_off] = self._average(estimate)[owner[nodes.is_off]]
        effect[nodes.is_off & ~solved] = curve[nodes.is_off & ~solved]

    def diagnose(self, diagnosis: Diagnosis, solution: Solution) -> None:
        levels, effect = self.levels, solution.terms[self.context.index].effect
        claimed = (
            self.context.tariff_cells.level_sums[self.context.index][2] > 0
        ) & ~self.nodes.is_off
        least = -levels.max(np.where(claimed, -effect, -np.inf))
        self._warn_of_levels(
            diagnosis,
            (effect < _FAR_BELOW * levels.spread(least))
            & levels.spread(levels.any(claimed))
            & ~self.nodes.is_off
            & self.context.structure.multiplies,
            f"Where {self.name!r} has no losses, its curve falls below a tenth of the lowest level "
            "that has any. Little supports those rates.",
            "Clip the column to the range with losses.",
        )
        diagnosis.warn(
            bool(self.off_curve) and not self.nodes.is_off.any(),
            f"No row of {self.name!r} has a level of `off_curve`, so all of them are on the curve.",
            "Check the code.",
        )

    def result(self, solution: Solution) -> TermResult:
        estimate = solution.terms[self.context.index]
        fields, nodes, rows = self._fields(estimate), self.nodes, self.factor.labels
        roles = pl.DataFrame({name: getattr(nodes, name) for name in KnottedCurve.ROLES})
        variances = pl.DataFrame(self._variances_for_errors(estimate))
        fitted = KnottedCurve(**fields, variances=variances, monotone=self.direction, roles=roles)
        if self.off_curve:
            fitted, rows = self._with_unseen_codes(fitted, estimate)
        found = self._variances(estimate)
        solved = solution.iterations > 0
        given = dict(
            zip(("own", "walk", "line"), (self.own, *(self.curve or (None, None))), strict=True)
        )
        parameters: list[Value] = [
            (
                name,
                self.name,
                np.where(solved, np.nan_to_num(found[part]), np.array(given.get(part), float)),
            )
            for part, name in _PARAMETERS.items()
        ]
        return TermResult(fitted, parameters, rows)

    @property
    def _placed(self) -> _Placed:
        assert self.placed is not None
        return self.placed

    def _place(self) -> _Placed:
        tariff_cells, index = self.context.tariff_cells, self.context.index
        key = tariff_cells.keys(index)[-1]
        if (position := position_of(key)) is None:
            raise DataError(
                f"Column {self.name!r} is {key.dtype}, whose levels have no order that a curve can "
                "follow. Cast it to a number or a date, or to pl.Enum([...]) with its levels in "
                "order."
            )
        given = (as_labels(pl.Series([each]), key, "`off_curve` has") for each in self.off_curve)
        codes = pl.concat(
            [key.alias("key").clear(), *(each.cast(key.dtype) for each in given)]
        ).unique()
        is_off = key.alias("key").is_in(codes.implode()).to_numpy()
        if not np.isfinite(position[~is_off]).all():
            raise DataError(
                f"Column {self.name!r} has an infinite level, which has no place on a curve. "
                "Name it in `off_curve`."
            )
        n, weight, _ = tariff_cells.level_sums[index]
        nodes = CurveNodes.chosen(
            self.levels,
            position,
            (n, weight),
            is_off,
            may_log=key.dtype.is_numeric(),
            may_depart=self.direction is None,
        )
        portfolios = list(map(nodes.of_portfolio, range(self.levels.count)))
        return _Placed(nodes, nodes.basis(), portfolios, codes)

    @property
    def _has_every_value(self) -> Mask:
        nodes = self.nodes
        return ~nodes.levels.any(nodes.on_curve & ~nodes.is_knot)[self.context.cells.places]

    def _average(self, estimate: Estimate) -> Vector:
        """Each portfolio's mean effect on the curve."""
        weight, neutral = self.nodes.weight * self.nodes.on_curve, self.context.structure.neutral
        return neutral + self.levels.mean(estimate.effect - neutral, weight)

    def _with_unseen_codes(
        self, fitted: KnottedCurve, estimate: Estimate
    ) -> tuple[KnottedCurve, Any]:
        """A code off the curve has a row in every portfolio, so that it is never priced on it."""
        nodes, codes = self.nodes, self._placed.codes
        portfolio, code = np.divmod(np.arange(self.levels.count * len(codes)), len(codes))
        owner, position = np.append(nodes.portfolio, portfolio), position_of(codes[code])
        assert position is not None
        average = self._average(estimate)[portfolio]
        zeros = np.zeros(len(code))
        values = {"n": zeros, "weight": zeros, "observed": zeros * np.nan, "z": zeros}
        values |= {"effect": average, "complement": average}
        keys = [*self.context.tariff_cells.by(portfolio), codes[code].alias(self.name)]
        more = side_by_side([*keys, *pl.DataFrame(values, nan_to_null=True)])
        roles = {"shift": nodes.shift[self.levels.starts][portfolio], "is_off": True}
        added = pl.DataFrame(roles | {"is_knot": False, "departs": False})
        # Where a code has a row already, that comes first and is kept.
        places = pl.DataFrame({"owner": owner, "position": np.append(nodes.position, position)})
        kept = places.with_row_index().unique(places.columns, keep="first").sort(places.columns)
        order, rows = kept["index"].to_numpy(), np.zeros(len(owner), dtype=np.intp)
        rows[order] = np.arange(len(order))
        levels, all_roles = fitted.levels.vstack(more)[order], fitted.roles.vstack(added)[order]
        adjusted = (
            None
            if fitted.adjusted is None
            else fitted.adjusted.vstack(fitted.adjusted.clear(len(code)))[order]
        )
        term = replace(fitted, levels=levels, roles=all_roles, adjusted=adjusted)
        listed = (levels["weight"] > 0) | all_roles["is_off"]
        lookup = side_by_side([*term.keys, levels["effect"]]).filter(listed)
        return replace(term, lookup=lookup), rows[: self.factor.size]
