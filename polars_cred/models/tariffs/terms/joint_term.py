"""A term whose effects are made of a few nodes. `solver/joint.py` updates all such terms."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from polars_cred.models.tariffs.solver.solution import Estimate
from polars_cred.models.tariffs.terms.term import Term
from polars_cred.numerics.arrays import Array, Mask, Vector
from polars_cred.numerics.basis import Basis
from polars_cred.numerics.components import Component

# The standard errors take each estimated variance to be higher by this share of its own error.
# Otherwise a part whose variance is estimated as 0 would count as known to be absent.
_DOUBT = 0.1


class NodePrior(NamedTuple):
    """Of one portfolio's nodes."""

    components: list[Component]
    # The variances that are not estimated, by the name of their part.
    given: Mapping[str, float]
    # A row for each sum of nodes that may not be negative.
    rising: Array | None = None


@dataclass
class JointTerm(Term):
    """Its estimate's `values` have these, with a row for each portfolio.

    nodes               their effects, on the scale on which effects add up
    node_z              each node's share in its own effect
    variances, errors   each part's variance, and the standard error of that
    contradiction       how far the data are from keeping the constraints, as a chi-square
    """

    # The names of the parts of its prior.
    parts: ClassVar[tuple[str, ...]]

    @property
    @abstractmethod
    def whole_basis(self) -> Basis:
        """For all the fit's levels."""

    @abstractmethod
    def prior(self, place: int) -> NodePrior:
        """For the portfolio at this place among the fit's."""

    def prior_mean(self, place: int, nodes: Vector) -> Vector:
        return np.zeros_like(nodes)

    @cached_property
    def basis(self) -> Basis:
        """For the levels in hand."""
        return self.whole_basis.of_levels(self.factor.labels, self.context.cells.places)

    @cached_property
    def has_node(self) -> Mask:
        """Which entries of its `nodes` are not padding."""
        return np.arange(self.whole_basis.width) < self.basis.sizes[:, None]

    @property
    def finds_its_shape(self) -> bool:
        """Whether it is left to the data how closely it follows them."""
        return True

    def flat(self) -> Estimate:
        estimate, count = super().flat(), self.levels.count
        widths = dict.fromkeys(["nodes", "node_z"], self.whole_basis.width) | {"contradiction": 1}
        estimate.values |= {name: np.zeros((count, width)) for name, width in widths.items()}
        estimate.values["variances"] = np.full((count, len(self.parts)), np.nan)
        estimate.values["errors"] = np.zeros((count, len(self.parts)))
        return estimate

    def set_effects(self, estimate: Estimate) -> None:
        """From its nodes."""
        linked = self.basis.at_levels(estimate.values["nodes"][:, : self.basis.width])
        estimate.effect = self.context.structure.unlink(linked)

    def freedom(self, estimate: Estimate, z: Vector) -> Vector:
        return estimate.freedom

    def _variances(self, estimate: Estimate) -> dict[str, Vector]:
        """Each part's, for each portfolio."""
        return dict(zip(self.parts, estimate.values["variances"].T, strict=True))

    def _variances_for_errors(self, estimate: Estimate) -> dict[str, Vector]:
        raised = np.nan_to_num(estimate.values["variances"]) + _DOUBT * estimate.values["errors"]
        return dict(zip(self.parts, raised.T, strict=True))
