"""One portfolio's mixed model in the joint step, which lasts from sweep to sweep.

Its information and its variances take long to find, so each is only found again once the sums that
it rests on have moved. The last sweeps are then cheap, and free of the search's rounding.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from polars_cred.models.tariffs.solver.information import Information, Projection
from polars_cred.models.tariffs.solver.solution import Estimate
from polars_cred.models.tariffs.terms.joint_term import JointTerm
from polars_cred.numerics import mixed_model
from polars_cred.numerics.arrays import Array, Vector
from polars_cred.numerics.basis import Basis
from polars_cred.numerics.blas import matmul
from polars_cred.numerics.components import Component
from polars_cred.numerics.mixed_model import MixedModel
from polars_cred.numerics.segments import ratio

# Each part starts with this average variance, in units of the effects' scale.
_START = 0.02
# Where effects multiply, the variances are first sought when a step changes no node's logarithm by
# more than this, or else after so many steps.
_SHORT_STEP, _MOST_WAITED = 0.5, 15
# The information stands until the nodes' weights move by this share: the second if it is costly.
_WEIGHTS_MOVED, _COSTLY_WEIGHTS_MOVED = 1e-8, 5e-3
# The variances stand until the nodes' means move by so many standard errors, in the same two cases.
_MEANS_MOVED, _COSTLY_MEANS_MOVED = 1e-6, 5e-3
# A search turns back if it undoes the last one's move of the effects, and both were this long.
_LONG_MOVE, _MOST_TURNS = 0.01, 8


class _VariancePart(NamedTuple):
    """One variance: the place of its term, and its own among the term's `parts`."""

    term: int
    place: int
    start: float
    is_free: bool


class _Searched(NamedTuple):
    """What the variances were found from."""

    information: Information
    means: Vector
    shrinkage: Vector


class PortfolioModel:
    def __init__(
        self,
        terms: Sequence[JointTerm],
        place: int,
        bases: Mapping[int, Basis],
        scale: float | None,
        is_costly: bool,
    ) -> None:
        """`bases` starts with those of the terms. `scale` is None where effects multiply."""
        self.bases, self.sizes = bases, [int(basis.sizes[0]) for basis in bases.values()]
        self.information: Information | None = None
        self._terms, self._place, self._scale, self._is_costly = terms, place, scale, is_costly
        self._rows = dict(zip(bases, mixed_model.slices_of(self.sizes[: len(terms)]), strict=False))
        self._size = sum(self.sizes[: len(terms)])

        # By the term's place. Each component also has that place in `_owners`.
        self._rising: dict[int, Array] = {}
        self._freedom = {index: np.zeros(len(bases[index].owner)) for index in self._rows}
        self._components: list[Component] = []
        self._owners: list[int] = []
        self._parts: list[_VariancePart] = []
        for term in terms:
            self._add(term)
        self._variances = np.array([part.start for part in self._parts], dtype=float)
        self._errors, self._node_z = np.zeros(len(self._parts)), np.zeros(self._size)
        self._model: tuple[MixedModel, Projection] | None = None
        self._searched: _Searched | None = None
        self._is_warm, self._waited = all(term.guess is not None for term in terms), 0
        self._last_step = np.inf
        # The effects' last long move in a search, and the variances at each turn.
        self._move, self._turns = np.zeros(self._size), list[Vector]()
        # The nodes' weights for the information, and in the last sweep.
        self._weights = self._last_weights = np.full(self._size, np.inf)

    def _add(self, term: JointTerm) -> None:
        index, prior = term.context.index, term.prior(self._place)
        absent = [name for name, variance in prior.given.items() if variance == 0]
        for component in (each.without(absent) for each in prior.components if each.size):
            self._components.append(component)
            self._owners.append(index)
            for name, average in zip(component.names, component.averages, strict=True):
                place, start = term.parts.index(name), _START * (self._scale or 1) ** 2 / average
                if term.guess is not None:
                    start = np.nan_to_num(term.guess.values["variances"][self._place, place])
                start = prior.given.get(name, start)
                self._parts.append(_VariancePart(index, place, start, name not in prior.given))
        if prior.rising is not None:
            self._rising[index] = np.zeros((len(prior.rising), self._size))
            self._rising[index][:, self._rows[index]] = prior.rising

    def needs_information(self, weights: Vector) -> bool:
        """From the nodes' working weights in this sweep. If so, the caller sets `information`."""
        if not self._size:
            return True
        moved, step = (_moved(weights, old) for old in (self._weights, self._last_weights))
        is_due = moved > _WEIGHTS_MOVED
        if self._is_costly:
            # While the weights still move about as far in each sweep, it would soon be due again.
            is_due = moved > 0.2 or moved > max(_COSTLY_WEIGHTS_MOVED, 10 * step)
        self._weights, self._last_weights = weights if is_due else self._weights, weights
        return is_due

    def step(
        self, nodes: Sequence[Vector], residual: Vector, ridge: Vector, noise: float
    ) -> Vector:
        """The change of the terms' `nodes` and then of the other effects, from their residuals."""
        information, size = self.information, self._size
        assert information is not None
        if not size:
            return matmul(information.projected(0, ridge, noise).inverse, residual)
        own = [each[:count] for each, count in zip(nodes, self.sizes, strict=False)]
        means = [t.prior_mean(self._place, each) for t, each in zip(self._terms, own, strict=True)]
        effects = np.concatenate(own) - np.concatenate(means)

        def gradient(projection: Projection) -> Vector:
            return (residual[:size] - matmul(projection.to_others.T, residual[size:])) / noise

        diagonal = information.matrix.diagonal()
        errors = np.sqrt(ratio(noise, diagonal[:size]))
        now = _Searched(
            information,
            ratio(effects, errors) + residual[:size] / noise * errors,
            np.append(np.log(noise), ratio(ridge, ridge + diagonal)[size:]),
        )
        if self._model is None or self._has_moved(now):
            projection = information.projected(size, ridge[size:], noise)
            score = gradient(projection) + matmul(projection.left, effects)
            self._model = self._fitted(projection.left, score, effects, now), projection
        model, projection = self._model
        rising = np.vstack([*self._rising.values()]) if self._rising else None
        change = model.step(effects, gradient(projection), rising) - effects
        self._last_step = np.abs(change).max()
        others = matmul(projection.inverse, residual[size:]) - matmul(projection.to_others, change)
        return np.append(change, others)

    def report(self, term: JointTerm, estimate: Estimate, row: int) -> None:
        """Put what it knows of the term in the estimate, in which this portfolio has that row."""
        index, values = term.context.index, estimate.values
        estimate.freedom[term.levels.slices[row]] = self._freedom[index]
        values["node_z"][row, : self.bases[index].sizes[0]] = self._node_z[self._rows[index]]
        if index in self._rising and self._model is not None:
            values["contradiction"][row] = self._model[0].contradiction(self._rising[index])
        for part, variance, error in zip(self._parts, self._variances, self._errors, strict=True):
            if part.term == index:
                values["variances"][row, part.place] = variance
                values["errors"][row, part.place] = error

    def _has_moved(self, now: _Searched) -> bool:
        if self._searched is None or self._searched.information is not now.information:
            return True
        moved = np.abs(np.concatenate(now[1:]) - np.concatenate(self._searched[1:])).max()
        return bool(moved > (_COSTLY_MEANS_MOVED if self._is_costly else _MEANS_MOVED))

    def _fitted(self, left: Array, score: Vector, effects: Vector, now: _Searched) -> MixedModel:
        model = known = MixedModel(left, score, self._components, self._variances)
        # Where a constraint binds, only the last step shows how near the effects are to their end.
        step = min(np.abs(model.effects - effects).max(), self._last_step)
        is_far = self._scale is None and step > _SHORT_STEP
        self._waited += 1
        if self._is_warm or not is_far or self._waited > _MOST_WAITED:
            if len(self._turns) < _MOST_TURNS and any(part.is_free for part in self._parts):
                model, known = self._search(model)
            self._variances, self._searched, self._is_warm = model.variances, now, True
        self._share_freedom(now.information, known)
        return model

    def _search(self, start: MixedModel) -> tuple[MixedModel, MixedModel]:
        """As `likeliest` gives them. The next sweep goes on from here, so this need not finish."""
        model, free = start, np.array([part.is_free for part in self._parts])
        for _ in range(0 if self._is_warm else 2 - self._is_costly):
            model = mixed_model.rescaled(model, free)
        enough, most = (1.0, 3) if self._is_costly else (1e-3, 10)
        model, known = mixed_model.likeliest(model, free, enough, most)
        self._errors = free * np.sqrt(ratio(2, np.abs(known.slopes.expected.diagonal())))

        # On a handful of claims, each of two sets of variances can lead to the other for ever.
        # Their mean is then kept.
        move = (model.effects - start.effects) / (self._scale or 1)
        if np.abs(move).max() > _LONG_MOVE:
            self._turns += [model.variances] * bool(move @ self._move < 0)
            self._move = move
        if len(self._turns) == _MOST_TURNS:
            model = known = model.with_variances(np.mean(self._turns[-4:], axis=0))
        return model, known

    def _share_freedom(self, information: Information, model: MixedModel) -> None:
        """A term's total is exact. Its levels share that as they would without the other terms."""
        from scipy.linalg import block_diag

        posterior = list(zip(self._owners, model.posterior(), strict=True))
        for index in dict.fromkeys(self._owners):
            covariances, totals = zip(*(each for i, each in posterior if i == index), strict=True)
            covariance, rows = block_diag(*covariances), self._rows[index]
            self._node_z[rows] = np.einsum("ij,ij->i", covariance, model.information[rows, rows])
            basis, weight = self.bases[index], information.weights[index]
            # About the mean, since the overall level takes that.
            mean = basis.by_node(weight / weight.sum())[0]
            with_mean = matmul(covariance, mean)
            variances = basis.variances(covariance) - 2 * basis.at_levels(with_mean[None])
            leverage = weight * np.maximum(variances + mean @ with_mean, 0)
            self._freedom[index] = ratio(leverage * sum(totals), leverage.sum())


def _moved(weights: Vector, old: Vector) -> float:
    """The root of their mean squared relative change. Light nodes count too, if less."""
    if not np.isfinite(old).all():
        return np.inf
    counts = np.sqrt(weights)
    return float(
        np.sqrt(ratio(counts @ ratio(weights - old, np.minimum(weights, old)) ** 2, counts.sum()))
    )
