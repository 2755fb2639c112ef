"""Whether a sample's inputs are independent, and whether its failures lie in a region."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from rpvm.arrays import Floats, Mask
from rpvm.stats.marginals import polynomials

_LEVEL = 0.001
_LEAST_CORRELATION = 0.05
_MOST_NEIGHBOURS = 1000


def dependence(inputs: Floats, names: Sequence[str], unordered: Mask, even: bool) -> str:
    """What shows that the inputs are not independent, or "". Rows come shuffled.

    `even` says that each input's values are evenly spread. Few Sobol points in many variables are,
    and they have curved patterns in some pairs, which do little harm.
    """
    count, n = inputs.shape
    if n < 2:
        return ""
    ranks = _ranks(inputs)
    scores, owner = _scores(ranks, unordered, degree=1 if even else 2)
    member = np.eye(n)[owner]
    pairs = np.triu_indices(n, 1)
    squares = (member.T @ np.square(scores.T @ scores) @ member)[pairs]
    freedom = np.outer(member.sum(axis=0), member.sum(axis=0))[pairs]
    p = special.chdtrc(freedom, count * squares)
    worst = np.lexsort([-squares, p])[0]
    if p[worst] < _LEVEL / len(p) and squares[worst] > _LEAST_CORRELATION**2:
        return f"{names[pairs[0][worst]]} and {names[pairs[1][worst]]} vary together"
    # Bartlett's test finds what no pair shows, such as shares that add up to 1.
    linear = scores[:, np.unique(owner, return_index=True)[1]]
    volume = np.linalg.slogdet(linear.T @ linear)[1]
    if special.chdtrc(len(p), max(-volume, 0) * (count - 1 - (2 * n + 5) / 6)) < _LEVEL:
        return "some of them can be told from the others"
    return "the points lie in clusters or along lines" if _clustered(ranks) else ""


def varies_one_at_a_time(rows: Floats) -> bool:
    """Whether one input changes at a time, from a base point or, as for Morris, row by row."""
    if rows.shape[1] < 2 or len(rows) < 3:
        return False
    tallies = [np.unique(column, return_counts=True) for column in rows.T]
    if ((rows != [values[counts.argmax()] for values, counts in tallies]).sum(axis=1) <= 1).all():
        return True
    changes = rows[1:] != rows[:-1]
    single = changes[changes.sum(axis=1) == 1].sum(axis=0)
    # In a sorted table, most such steps are of the last variable.
    taking_turns = single.max() < 1.2 * single.mean()
    return bool(taking_turns and single.sum() > 0.62 * changes.any(axis=1).sum())


def lie_in_a_region(inputs: Floats, failed: Mask, unordered: Mask) -> bool:
    """Whether the inputs tell which points fail: one input, all in sum, or a point's neighbour."""
    ranks, count = _ranks(inputs), len(inputs)
    scores, owner = _scores(ranks, unordered, degree=3)

    def statistics(masks: Floats) -> Floats:
        squares = np.square(masks @ scores)
        each = squares @ np.eye(inputs.shape[1])[owner] / np.bincount(owner)
        beside = (masks * masks[:, nearest]).sum(axis=1)
        return np.column_stack([each.max(axis=1), each.sum(axis=1), beside])

    nearest = np.concatenate(
        [_distances(ranks, start, start + 500).argmin(axis=1) for start in range(0, count, 500)]
    )
    rng = np.random.default_rng(0)
    shuffled = statistics(rng.permuted(np.tile(failed, (499, 1)), axis=1).astype(float))
    return bool(((shuffled >= statistics(failed[None].astype(float))).sum(axis=0) <= 1).any())


def _ranks(inputs: Floats) -> Floats:
    """The ranks, scaled into (-1, 1). Tied values share the middle of their ranks."""
    ranks = np.empty(inputs.shape)
    for i, column in enumerate(inputs.T):
        _, index, counts = np.unique(column, return_inverse=True, return_counts=True)
        ranks[:, i] = (2 * np.cumsum(counts) - counts)[index] / len(column) - 1
    return ranks


def _scores(ranks: Floats, unordered: Mask, degree: int) -> tuple[Floats, list[int]]:
    """For each input, a few orthonormal columns with sum 0; and the input of each column."""
    blocks, owner = [], []
    for i, column in enumerate(ranks.T):
        values, counts = np.unique(column, return_counts=True)
        if unordered[i]:
            raw = (column[:, None] == values[np.argsort(-counts)][:-1][:12]).astype(float)
        else:
            raw = polynomials(column, min(degree, len(values) - 1))
        blocks.append(np.linalg.qr(raw - raw.mean(axis=0))[0])
        owner += [i] * raw.shape[1]
    return np.hstack(blocks), owner


def _distances(ranks: Floats, start: int, stop: int) -> Floats:
    """Squared distances from some points to all. A point's distance to itself is infinite."""
    norms = np.square(ranks).sum(axis=1)
    squares = norms[start:stop, None] + norms - 2 * ranks[start:stop] @ ranks.T
    np.fill_diagonal(squares[:, start:], np.inf)
    return np.asarray(squares)


def _clustered(ranks: Floats) -> bool:
    """Whether points are far nearer to their neighbours than once each column is shuffled."""
    rng = np.random.default_rng(0)

    def nearness(points: Floats) -> Floats:
        nearest = _distances(points, 0, _MOST_NEIGHBOURS).min(axis=1)
        return np.asarray(np.sqrt(np.maximum(nearest, 0)))

    seen = nearness(ranks)
    expected = np.array([nearness(rng.permuted(ranks, axis=0)) for _ in range(3)])
    shortfall = expected.mean() - seen.mean()
    error = expected.std() * np.sqrt(2 / len(seen))
    return bool(shortfall > max(4 * error, 0.1 * expected.mean(), 1e-6))
