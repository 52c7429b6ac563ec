"""Restricted maximum likelihood for the between matrix, as lme4's `x ~ t + (t | risk)`.

With A = s² L L', a risk's own line b has the precision K/s², where K = G (I + L L' G)⁻¹ and
G = Y'WY. That holds for a singular G too, so a risk with a single period takes part. Then

    H = Σ K        β = H⁻¹ Σ K b        r = Σ RSS + Σ (b − β)' K (b − β)        s² = r/(n − rank)
    criterion = Σ ln det(I + L'G L) + ln det H + (n − rank) ln r
"""

from itertools import product

import numpy as np

from polars_cred.estimation.run import Run, Unsettled
from polars_cred.models.regression.lines import Lines
from polars_cred.models.regression.structure import LineParameters, pooled_line
from polars_cred.numerics.arrays import Array, Mask, Vector
from polars_cred.numerics.newton import minimise

# L's entries are sought as their inverse sinh, for a risk of average weight.
_STARTS, _LARGEST, _NONE = (0.3, 1.0, 3.0), 14.0, 1e-5
_MOST_STEPS = 200


def by_reml(lines: Lines, chosen: Mask, run: Run, found: LineParameters) -> None:
    """Overwrite `found` for the chosen risks, which are whole portfolios."""
    likelihood = _Likelihood(lines, chosen)
    count, size = likelihood.risks.count, lines.own.shape[1]
    rows, columns = np.tril_indices(size)
    starts = np.array(
        [
            np.where(rows == columns, np.where(rows, slope, level), 0)
            for level, slope in product(_STARTS, repeat=2)
        ]
    )
    costs = [likelihood.criterion(np.tile(start, (count, 1))) for start in starts]
    start = starts[np.argmin(costs, axis=0)]
    bound = np.full_like(start, _LARGEST)
    best, _, settled = minimise(likelihood.criterion, start, -bound, bound, run.sweeps(_MOST_STEPS))
    Unsettled.check(settled, likelihood.places, "REML", _MOST_STEPS)

    best[np.abs(best) < _NONE] = 0
    _, beta, s2 = likelihood.at(best)
    root, owner = likelihood.root(best), likelihood.risks.owner
    found.collective[chosen] = (likelihood.centre + beta)[owner]
    found.between[chosen] = (s2[:, None, None] * root @ root.swapaxes(1, 2))[owner]
    found.within[chosen], found.iterations[chosen] = s2[owner], 0
    # The share of each coefficient's prior variance that the risk's own data removes.
    relative = (root @ root.swapaxes(1, 2))[owner]
    left = np.linalg.solve(np.eye(size) + relative @ lines.gram[chosen], relative)
    prior, posterior = (each.diagonal(axis1=1, axis2=2) for each in (relative, left))
    found.z[chosen] = np.clip((prior - posterior) / np.where(prior > 0, prior, 1), 0, 1)


class _Likelihood:
    def __init__(self, lines: Lines, chosen: Mask) -> None:
        self.risks, occurs = lines.portfolios.among(chosen)
        self.places, gram = np.flatnonzero(occurs), lines.gram[chosen]
        self._size = gram.shape[1]
        self.centre = pooled_line(self.risks, gram, lines.own[chosen])
        self._weight = self.risks.sum(gram[:, 0, 0]) / self.risks.sum(gram[:, 0, 0] > 0)
        self._squares = self.risks.sum(lines.residual_squares[chosen])
        self._freedom = self.risks.sum(lines.n[chosen]) - self._size

        # R with R'R = G, and beside it R b. Risks come last, so that each entry is one vector.
        sizes, directions = np.linalg.eigh(gram)
        half = np.sqrt(np.maximum(sizes, 0))[:, :, None] * directions.swapaxes(1, 2)
        own = half @ (lines.own[chosen] - self.risks.spread(self.centre))[:, :, None]
        self._half = np.ascontiguousarray(np.concatenate([half, own], axis=2).transpose(1, 2, 0))

    def root(self, point: Array) -> Array:
        root = np.zeros((len(point), self._size, self._size))
        root[:, *np.tril_indices(self._size)] = np.sinh(point) / np.sqrt(self._weight)[:, None]
        return root

    def criterion(self, point: Array) -> Vector:
        return self.at(point)[0]

    def at(self, point: Array) -> tuple[Vector, Array, Vector]:
        """The criterion, β less the centre, and s²."""
        size, half = self._size, self._half.copy()
        root = self.risks.spread(self.root(point).transpose(1, 2, 0), axis=2)
        product = np.einsum("abj,bcj->acj", half[:, :size], root)
        # K = R'N⁻¹R for N = I + R L L'R'. Elimination turns R into N^(−1/2) R.
        matrix = np.einsum("acj,bcj->abj", product, product) + np.eye(size)[:, :, None]
        determinant = np.ones(half.shape[2])
        for row in range(size):
            pivot = np.maximum(matrix[row, row], 1)
            factors = (matrix[row + 1 :, row] / pivot)[:, None]
            matrix[row + 1 :] -= factors * matrix[row]
            half[row + 1 :] -= factors * half[row]
            half[row] /= np.sqrt(pivot)
            determinant *= pivot
        sums = self.risks.sum(np.einsum("iaj,ibj->abj", half, half), axis=2).transpose(2, 0, 1)
        precision, pulled = sums[:, :size, :size], sums[:, :size, size]
        beta = np.linalg.solve(precision, pulled[:, :, None])[:, :, 0].astype(float)
        r = np.maximum(self._squares + sums[:, size, size] - np.sum(pulled * beta, axis=1), 0)
        criterion = self.risks.sum(np.log(determinant)) + np.linalg.slogdet(precision)[1]
        return criterion + self._freedom * np.log(r + 1e-300), beta, r / self._freedom
