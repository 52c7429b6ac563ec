"""The recursion over each risk's history, for all risks at once.

Step i takes the i-th observed period of every risk that has one. Risks are ordered by the length
of their history, so those are always the first ones, and nothing is stored for an absent period.
A risk's prediction is always o + (1 − z) m, and its error variance s² P.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polars_cred.numerics.arrays import Index, Mask, Vector
from polars_cred.numerics.segments import Segments, ratio


@dataclass(frozen=True)
class Observations:
    """In order of portfolio, risk and time."""

    portfolio: Index
    risks: Segments
    # The time to the risk's next observation, or to the portfolio's last period.
    gap: Vector
    weight: Vector
    value: Vector

    def among(self, kept: Mask) -> "Observations":
        risks = self.risks.among(kept)[0]
        # The time of one that is left out goes to the one before it.
        place = kept.cumsum() - 1
        follows = (place >= 0) & (self.risks.owner[kept][place] == self.risks.owner)
        gap = np.bincount(place[follows], self.gap[follows]).astype(float)
        return Observations(self.portfolio[kept], risks, gap, self.weight[kept], self.value[kept])


class Filtered(NamedTuple):
    # For each portfolio: m, s², the information I on m, and the criterion of REML.
    mean: Vector
    within: Vector
    information: Vector
    criterion: Vector
    # For each risk, at the portfolio's last period.
    own: Vector
    z: Vector
    variance: Vector


class _Step(NamedTuple):
    cells: Index
    gap: Vector
    weight: Vector
    value: Vector


class Filter:
    def __init__(self, seen: Observations, portfolios: int, *, known_mean: bool) -> None:
        """With `known_mean`, the values are measured from it."""
        self._known_mean, self._count, self._size = known_mean, portfolios, len(seen.value)
        self._order = np.argsort(-seen.risks.sizes, kind="stable")
        starts = seen.risks.starts[self._order]
        self._portfolio = seen.portfolio[starts]
        self._freedom = np.bincount(seen.portfolio, minlength=portfolios) - (not known_mean)
        self._steps = []
        for rank, count in enumerate(np.bincount(seen.risks.sizes)[::-1].cumsum()[-2::-1]):
            cells = starts[:count] + rank
            gap = seen.gap[cells]
            gap = gap[:1] if gap.min() == gap.max() else gap
            self._steps.append(_Step(cells, gap, seen.weight[cells], seen.value[cells]))

    def run(
        self, log_rho: Vector, k: Vector, trace: list[tuple[Vector, ...]] | None = None
    ) -> Filtered:
        log_rho, prior = self._on_risks(log_rho), self._on_risks(1 / k)
        own, z, uu, uv, vv, log_q = np.zeros((6, len(self._order)))
        variance = prior * np.ones_like(own)
        for _, gap, w, x in self._steps:
            at = slice(len(w))
            p, d = variance[at], np.exp(log_rho[at] * gap)
            left = 1 / (1 + w * p)
            q, u, v = w * left, 1 - z[at], x - own[at]
            g, qu = p * q, q * u
            uu[at] += qu * u
            uv[at] += qu * v
            vv[at] += q * v * v
            log_q[at] += np.log(q)
            own[at] = d * (own[at] + g * v)
            z[at] = d * (z[at] + g * u)
            variance[at] = d * d * p * left + (1 - d * d) * prior[at]
            if trace is not None:
                trace.append((q, u, v, g, d))

        information, uv, vv, log_q = map(self._total, (uu, uv, vv, log_q))
        mean = np.zeros(self._count) if self._known_mean else ratio(uv, information)
        within = ratio(np.maximum(vv - mean * uv, 0), self._freedom)
        criterion = self._freedom * (np.log(2 * np.pi * within + 1e-300) + 1) - log_q
        if not self._known_mean:
            criterion += np.log(information + 1e-300)
        return Filtered(mean, within, information, criterion, own, z, variance)

    def in_order(self, by_risk: Vector) -> Vector:
        """Values of `Filtered` in the order of the risks."""
        ordered = np.empty_like(by_risk)
        ordered[self._order] = by_risk
        return ordered

    def each_observation(self, log_rho: Vector, k: Vector) -> tuple[Vector, Vector, Vector]:
        """Its surprise, that one's precision, and its share in its risk's last estimate."""
        trace: list[tuple[Vector, ...]] = []
        mean = self._on_risks(self.run(log_rho, k, trace).mean)
        surprise, precision, share = np.empty((3, self._size))
        carried = np.ones(len(self._order))
        for step, (q, u, v, g, d) in zip(self._steps[::-1], trace[::-1], strict=True):
            at = slice(len(q))
            surprise[step.cells], precision[step.cells] = v - u * mean[at], q
            share[step.cells] = carried[at] * d * g
            carried[at] *= d * (1 - g)
        return surprise, precision, share

    def _on_risks(self, by_portfolio: Vector) -> Vector:
        return by_portfolio if self._count == 1 else by_portfolio[self._portfolio]

    def _total(self, by_risk: Vector) -> Vector:
        if self._count == 1:
            return np.array([by_risk.sum()])
        return np.bincount(self._portfolio, by_risk, self._count).astype(float)
