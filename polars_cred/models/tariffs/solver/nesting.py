"""Shrunk factors that lie within others, as models lie within makes.

Once a parent is removed, its children's means are close to neutral whatever their variance. So a
child's variance is measured within its parents, and a parent's on means that still hold its
children's effects, with the weights of the hierarchical model.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from polars_cred.experience.numbering import one_of_each
from polars_cred.models.tariffs.cells.blocks import level_column
from polars_cred.models.tariffs.cells.cells import Cells
from polars_cred.models.tariffs.solver.solution import Solution, variance_of
from polars_cred.models.tariffs.solver.structures import TariffStructure
from polars_cred.numerics.arrays import Index, Mask, Vector
from polars_cred.numerics.segments import Segments, ratio
from polars_cred.shards.store import Shard

# A few strays do not undo a nesting: some model names recur across makes.
_PURITY = 0.9
# Pairs are first tried on about so many cells of each portfolio, against a lower bar.
_SAMPLE, _SAMPLE_PURITY = 1_000, 0.75


@dataclass(frozen=True)
class _Parenthood:
    child: int
    parent: int
    # The parent's level for each of the child's, and the portfolios in which the link holds.
    parent_of: Index
    holds: Mask


class Nesting:
    def __init__(
        self, cells: Cells, structure: TariffStructure, shrunk: Sequence[int], others: Sequence[int]
    ) -> None:
        """The `shrunk` factors can be children, and the `others` too can be parents."""
        self._cells, self._structure = cells, structure
        sizes = [factor.levels.sizes for factor in cells.factors]
        links = list(_links(cells, shrunk, [*shrunk, *others]))
        # Of several, a child's parent is the finest, and a parent's child the coarsest.
        self._up = _best(links, [(each.child, sizes[each.parent]) for each in links])
        self._down = _best(links, [(each.parent, -sizes[each.child]) for each in links])

    def has_parent(self, index: int) -> Mask:
        return self._any(self._up.get(index, []))

    def has_child(self, index: int) -> Mask:
        return self._any(self._down.get(index, []))

    def families(self, index: int) -> Index:
        """A number for each level, which it shares with its siblings."""
        levels = self._cells.factors[index].levels
        family, taken = levels.owner, levels.count
        for link in self._up.get(index, []):
            family = np.where(levels.spread(link.holds), taken + link.parent_of, family)
            taken += self._cells.factors[link.parent].size
        return family

    def with_children(self, solution: Solution, index: int) -> tuple[Vector, Vector]:
        """A parent's levels: their precisions and means, with the children's effects put back."""
        ones = np.ones(self._cells.portfolios)
        # Only ratios matter where there is no noise at all.
        within = np.where(solution.within > 0, solution.within, 1e-30)
        return self._climb(solution, index, {}, within, ones, ones > 0)

    def _climb(
        self,
        solution: Solution,
        index: int,
        ancestors: dict[int, Index],
        noise: Vector,
        square: Vector,
        wanted: Mask,
    ) -> tuple[Vector, Vector]:
        """The ancestors' effects scale the `noise`, and by `square` a variance."""
        structure, estimate, levels = self._structure, solution.terms[index], self._levels(index)
        above = np.full_like(estimate.effect, structure.neutral)
        for other, level in ancestors.items():
            above = structure.join(above, estimate.before[other][level])
        noise = noise * structure.noise_factor(variance_of(estimate))
        square = square * structure.second_moment(variance_of(estimate))
        weight, mean = structure.margin(estimate.weight, estimate.residual, estimate.before[index])
        mean = structure.join(mean, above)
        precision = weight / structure.weight_factor(above) / levels.spread(noise)
        for link in self._down.get(index, []):
            if (holds := link.holds & wanted).any():
                line = {other: level[link.parent_of] for other, level in ancestors.items()}
                line[index] = link.parent_of
                below, means = self._climb(solution, link.child, line, noise, square, holds)
                between = self._levels(link.child).spread(
                    variance_of(solution.terms[link.child]) * square
                )
                passed = below / (1 + below * between)
                total = np.bincount(link.parent_of, passed, len(mean))
                weighted = np.bincount(link.parent_of, passed * means, len(mean))
                precision = np.where(levels.spread(holds), total, precision)
                mean = np.where(levels.spread(holds), ratio(weighted, total), mean)
        return precision, mean

    def credibility(self, solution: Solution, index: int) -> Vector:
        """Each level's z, less the part of it that the children's degrees of freedom include."""
        if index not in self._down:
            return solution.terms[index].z
        z, weight, leverage = self._passed(solution, index, self.has_child(index))
        return z * ratio(leverage, weight)

    def _passed(
        self, solution: Solution, index: int, wanted: Mask
    ) -> tuple[Vector, Vector, Vector]:
        """The hierarchy's z; and the levels' weights times 1 − z below them, and its square."""
        estimate, levels = solution.terms[index], self._levels(index)
        weight = leverage = estimate.weight
        for link in self._down.get(index, []):
            if (holds := link.holds & wanted).any():
                z, *below = self._passed(solution, link.child, holds)
                once, twice = (
                    np.bincount(link.parent_of, each * (1 - z) ** power, len(weight))
                    for power, each in enumerate(below, 1)
                )
                weight = np.where(levels.spread(holds), once, weight)
                leverage = np.where(levels.spread(holds), twice, leverage)
        return (
            ratio(weight * estimate.z, weight * estimate.z + estimate.weight * (1 - estimate.z)),
            weight,
            leverage,
        )

    def _levels(self, index: int) -> Segments:
        return self._cells.factors[index].levels

    def _any(self, links: list[_Parenthood]) -> Mask:
        none = np.zeros(self._cells.portfolios, dtype=bool)
        return np.asarray(np.any([none, *(link.holds for link in links)], axis=0))


def _links(cells: Cells, children: Sequence[int], parents: Sequence[int]) -> Iterator[_Parenthood]:
    sizes, portfolios = [factor.levels.sizes for factor in cells.factors], cells.portfolios
    possible = {
        (child, parent): holds
        for child in children
        for parent in parents
        if (holds := (sizes[child] > sizes[parent]) & (sizes[parent] > 1)).any()
    }
    if not possible:
        return
    pairs, levels = list(possible), [factor.size for factor in cells.factors]
    # Any one shard is a fair sample of the cells.
    likely = cells.shards.only([0]).total(lambda shard: _likely(shard, pairs, levels, portfolios))
    for (child, parent), seems_so in zip(pairs, likely, strict=True):
        if (holds := possible[child, parent] & seems_so).any():
            parent_of, pure = _main_parents(cells, child, parent)
            yield _Parenthood(child, parent, parent_of, holds & pure)


def _likely(
    shard: Shard, pairs: list[tuple[int, int]], levels: list[int], portfolios: int
) -> list[Mask]:
    """For each child and parent: where most cells have the parent of one cell of their child."""
    starts = np.searchsorted(shard["portfolio"], np.arange(portfolios + 1))
    sizes = np.diff(starts)
    counts = np.minimum(sizes, _SAMPLE)
    owner = np.repeat(np.arange(portfolios), counts)
    ranks = np.arange(counts.sum()) - (counts.cumsum() - counts)[owner]
    sample = starts[owner] + ranks * sizes[owner] // counts[owner]
    siblings, likely = {}, []
    for child, parent in pairs:
        if child not in siblings:
            own = shard[level_column(child)]
            siblings[child] = one_of_each((own, levels[child]))[own[sample]]
        codes = shard[level_column(parent)]
        agree = np.bincount(owner, codes[siblings[child]] == codes[sample], portfolios)
        likely.append((agree >= _SAMPLE_PURITY * counts) | (counts < _SAMPLE))
    return likely


def _main_parents(cells: Cells, child: int, parent: int) -> tuple[Index, Mask]:
    """The parent that has most of each child's weight, and where that is nearly all of it."""
    children, parents, (weight,) = cells.by_pair(child, parent, lambda batch: [batch["w"]])
    below, above, within = cells.factors[child], cells.factors[parent], Segments(children)
    main = np.lexsort((-weight, children))[within.starts]
    of_child = weight[main] / within.sum(weight)
    of_parent = np.bincount(parents[main], weight[main], above.size) / np.bincount(parents, weight)
    return parents[main], (below.levels.sum(of_child) > _PURITY * below.levels.sizes) & (
        above.levels.sum(of_parent) > _PURITY * above.levels.sizes
    )


def _best(links: list[_Parenthood], ranks: list[tuple[int, Index]]) -> dict[int, list[_Parenthood]]:
    """For each factor that `ranks` names: its links, each where it has the highest rank."""
    chosen: dict[int, list[_Parenthood]] = {}
    for index in dict.fromkeys(index for index, _ in ranks):
        own = [(link, rank) for link, (i, rank) in zip(links, ranks, strict=True) if i == index]
        best = np.argmax([np.where(link.holds, rank, -np.inf) for link, rank in own], axis=0)
        kept = [replace(link, holds=link.holds & (best == i)) for i, (link, _) in enumerate(own)]
        if any(link.holds.any() for link in kept):
            chosen[index] = [link for link in kept if link.holds.any()]
    return chosen
