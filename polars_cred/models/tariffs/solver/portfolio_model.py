"""One portfolio's mixed model in the joint step, which lasts from sweep to sweep.

Its information and its variances take long to find, so each is only found again once the sums that
it rests on have moved. The last sweeps are then cheap, and free of the search's rounding.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from polars_cred.models.tariffs.solver.solution import Estimate
from polars_cred.models.tariffs.terms.joint_term import JointTerm
from polars_cred.numerics import design, mixed_model
from polars_cred.numerics.arrays import Array, Vector
from polars_cred.numerics.basis import Basis
from polars_cred.numerics.mixed_model import MixedModel
from polars_cred.numerics.segments import ratio

# Each part starts with this average variance, in units of the effects' scale.
_START = 0.02
# Where effects multiply, a step may change no node's logarithm by more than this. The variances are
# first sought when the steps have become this short, or else after so many.
_LONGEST_STEP, _SHORT_STEP, _MOST_WAITED = 1.5, 0.5, 15
# The information stands until the nodes' weights have moved by this share: the second if it is costly.
_WEIGHTS_MOVED, _COSTLY_WEIGHTS_MOVED = 1e-8, 3e-5
# The variances stand until the nodes' means have moved by this many standard errors.
_MEANS_MOVED = 1e-6


@dataclass(frozen=True)
class Information:
    """Z'WZ. The free effects, which have no prior, are the overall level and the slopes."""

    # With the free effects projected out.
    left: Array
    # The free effects' inverse information, and how they follow a change of the nodes.
    free_inverse: Array
    to_free: Array
    # For each term, its levels' weights.
    weights: Sequence[Vector]

    @classmethod
    def of(
        cls,
        bases: Sequence[Basis],
        weights: Sequence[Vector],
        between: Mapping[tuple[int, int], Array],
        cross: Array,
        free: Array,
    ) -> "Information":
        """`between` has the tables of two terms' nodes, and `cross` that of nodes and free effects."""
        sizes = [int(basis.sizes[0]) for basis in bases]
        rows, matrix = mixed_model.slices_of(sizes), np.zeros((sum(sizes), sum(sizes)))
        for own, basis, weight, size in zip(rows, bases, weights, sizes, strict=True):
            if size:
                matrix[own, own] = basis.squares(weight)
        for (one, other), table in between.items():
            matrix[rows[one], rows[other]] = table = table[: sizes[one], : sizes[other]]
            matrix[rows[other], rows[one]] = table.T
        inverse = design.inverse_where_known(free)
        to_free = inverse @ cross.T
        return cls(matrix - cross @ to_free, inverse, to_free, weights)


class PortfolioModel:
    def __init__(
        self,
        terms: Sequence[JointTerm],
        place: int,
        bases: list[Basis],
        scale: float,
        multiplies: bool,
        is_costly: bool,
    ) -> None:
        self.bases = bases
        self.information: Information | None = None
        # For each term, the degrees of freedom that each level uses.
        self.freedom = [np.zeros(len(basis.owner)) for basis in bases]
        self._terms, self._place = terms, place
        self._multiplies, self._is_costly = multiplies, is_costly
        self._rows = mixed_model.slices_of([int(basis.sizes[0]) for basis in bases])
        size = self._rows[-1].stop

        # For each component its term; for each variance its term and part, and its start.
        self._components, self._owners, self._parts, start, free = [], [], [], [], []
        self._rising: dict[int, Array] = {}
        for index, term in enumerate(terms):
            prior = term.prior(place)
            absent = [name for name, variance in prior.given.items() if variance == 0]
            for component in (each.without(absent) for each in prior.components):
                self._components.append(component)
                self._owners.append(index)
                for name, average in zip(component.names, component.averages, strict=True):
                    self._parts.append((index, term.parts.index(name)))
                    start.append(prior.given.get(name, _START * scale**2 / average))
                    free.append(name not in prior.given)
            if prior.rising is not None:
                self._rising[index] = np.zeros((len(prior.rising), size))
                self._rising[index][:, self._rows[index]] = prior.rising
        self._variances, self._free = np.array(start, dtype=float), np.array(free, dtype=bool)
        self._errors, self._node_z = np.zeros(len(start)), np.zeros(size)
        self._model: MixedModel | None = None
        self._searches = self._waited = 0
        # The nodes' weights for the information and in the last sweep, and the search's sums.
        self._weights = self._last_weights = np.full(size, np.inf)
        self._searched: tuple[Information, Vector, float] | None = None

    def gathered(self, by_node: Sequence[Array], index: int) -> Array:
        """Its own sums from those of all the portfolios, term after term."""
        each = zip(by_node, self.bases, strict=True)
        return np.hstack([sums[:, index, : basis.sizes[0]] for sums, basis in each])

    def needs_information(self, weights: Vector) -> bool:
        """From the nodes' working weights in this sweep. If so, the caller sets `information`."""
        moved, step = (_moved(weights, old) for old in (self._weights, self._last_weights))
        is_due = moved > _WEIGHTS_MOVED
        if self._is_costly:
            # While the weights are still moving about as far in each sweep, it would soon be due again.
            is_due = moved > 0.2 or moved > max(_COSTLY_WEIGHTS_MOVED, 10 * step)
        is_due = is_due or self.information is None
        self._weights, self._last_weights = weights if is_due else self._weights, weights
        return is_due

    def step(
        self,
        estimates: Sequence[Estimate],
        index: int,
        residual: Vector,
        free_residual: Vector,
        noise: float,
        reach: Vector,
    ) -> Vector:
        """Set the nodes of the portfolio at `index` in the estimates. Gives the free effects' change.

        `reach` is how far a unit of each free effect can move a cell.
        """
        information = self.information
        assert information is not None
        old = [
            e.values["nodes"][index, : r.stop - r.start]
            for e, r in zip(estimates, self._rows, strict=True)
        ]
        mean = np.concatenate(
            [t.prior_mean(self._place, x) for t, x in zip(self._terms, old, strict=True)]
        )
        effects = np.concatenate(old) - mean
        gradient = (residual - information.to_free.T @ free_residual) / noise
        change = (
            self._new_effects(information, effects, gradient, noise) - effects
            if len(mean)
            else mean
        )
        free_change = information.free_inverse @ free_residual - information.to_free @ change
        if self._multiplies:
            longest = max(np.abs(change).max(initial=0), np.abs(free_change) @ reach, _LONGEST_STEP)
            change, free_change = (each * _LONGEST_STEP / longest for each in (change, free_change))

        for term, (estimate, own, rows) in enumerate(zip(estimates, old, self._rows, strict=True)):
            own += change[rows]
            estimate.values["node_z"][index, : len(own)] = self._node_z[rows]
            if term in self._rising and self._model is not None:
                estimate.values["contradiction"][index] = self._model.contradiction(
                    self._rising[term]
                )
        for (term, part), variance, error in zip(
            self._parts, self._variances, self._errors, strict=True
        ):
            estimates[term].values["variances"][index, part] = variance
            estimates[term].values["errors"][index, part] = error
        return np.asarray(free_change)

    def _new_effects(
        self, information: Information, effects: Vector, gradient: Vector, noise: float
    ) -> Vector:
        score = gradient + information.left @ effects / noise
        if self._model is None or self._has_moved(information, score, noise):
            model = MixedModel(information.left / noise, score, self._components, self._variances)
            is_far = self._multiplies and np.abs(model.effects - effects).max() > _SHORT_STEP
            self._waited += 1
            known = model
            if self._searches or not is_far or self._waited > _MOST_WAITED:
                model, known = self._search(model)
                self._searched = information, score, noise
            self._model, self._variances = model, model.variances
            self._share_freedom(information, known)
        rising = np.vstack([*self._rising.values()]) if self._rising else None
        return self._model.step(effects, gradient, rising)

    def _has_moved(self, information: Information, score: Vector, noise: float) -> bool:
        if self._searched is None or self._searched[0] is not information:
            return True
        _, old_score, old_noise = self._searched
        error = np.sqrt(np.maximum(information.left.diagonal(), 0) / noise)
        moved = ratio(
            np.abs(score - old_score * old_noise / noise), error * (error > 1e-6 * error.max())
        )
        return bool(max(moved.max(), abs(noise / old_noise - 1)) > _MEANS_MOVED)

    def _search(self, model: MixedModel) -> tuple[MixedModel, MixedModel]:
        """The next sweep takes the search further, so it need not be finished."""
        if not self._free.any():
            return model, model
        for _ in range(0 if self._searches else 2):
            model = mixed_model.rescaled(model, self._free)
        self._searches += 1
        model, known = mixed_model.likeliest(model, self._free, enough=1e-3, most=10)
        self._errors = self._free * np.sqrt(
            ratio(2, np.maximum(known.slopes.expected.diagonal(), 0))
        )
        return model, known

    def _share_freedom(self, information: Information, model: MixedModel) -> None:
        """A term's total is exact. Its levels share that as their leverages would without the others."""
        from scipy.linalg import block_diag

        posterior = list(model.posterior())
        for index, (basis, weight) in enumerate(zip(self.bases, information.weights, strict=True)):
            own = [
                each for each, owner in zip(posterior, self._owners, strict=True) if owner == index
            ]
            if not basis.sizes[0]:
                continue
            covariance, rows = block_diag(*(each for each, _ in own)), self._rows[index]
            self._node_z[rows] = np.sum(covariance * model.information[rows, rows], axis=1)
            # About the mean, since the overall level takes that.
            mean = basis.by_node(weight / weight.sum())[0]
            with_mean = covariance @ mean
            variances = (
                basis.variances(covariance)
                - 2 * basis.at_levels(with_mean[None])
                + mean @ with_mean
            )
            leverage = weight * np.maximum(variances, 0)
            self.freedom[index] = ratio(leverage * sum(total for _, total in own), leverage.sum())


def _moved(weights: Vector, old: Vector) -> float:
    """The root of their mean squared relative change. Light nodes count too, if less."""
    if not np.isfinite(old).all():
        return np.inf
    counts = np.sqrt(weights)
    return float(
        np.sqrt(ratio(counts @ ratio(weights - old, np.minimum(weights, old)) ** 2, counts.sum()))
    )
