"""The default method: variable metric descents, begun by random hops and by contracting clouds."""

from contextlib import suppress

from rpvm.methods.adaptive.noisy import NoisySearch
from rpvm.methods.adaptive.rounds import side_by_side
from rpvm.methods.adaptive.search import PATIENCE, Search
from rpvm.methods.adaptive.view import View
from rpvm.methods.options import BatchOptions, Count
from rpvm.methods.protocol import Agreement, Asking, End, Method, Pack, Reason, RunEnded
from rpvm.methods.stops import Stop


class AdaptiveOptions(BatchOptions):
    restarts: Count | None = None
    """The most hops and clouds after the first descent."""
    asynchronous: bool = False
    """Whether a free worker gets a new point at once, and not with the next round."""


def solve(pack: Pack, options: AdaptiveOptions) -> Asking[None]:
    searches = [_search(pack, index, options) for index in pack.running().tolist()]
    return searches[0] if len(searches) == 1 else side_by_side(searches)


def _search(pack: Pack, index: int, options: AdaptiveOptions) -> Asking[None]:
    usual = Search(View(pack, index, options.batch), options.restarts)
    search = NoisySearch(usual) if pack.noisy else usual
    with suppress(RunEnded):
        yield End(search.view.alone, (yield from search.solve()))
    if search is usual:
        yield Agreement(index, *usual.findings.agreement())
    # A budget is spent in full, but a run that would have stopped without one has converged.
    if pack.stop[index] == Stop.BUDGET and search.exhausted:
        yield Reason(search.view.alone, Stop.CONVERGED)


def _evaluations(options: AdaptiveOptions, n: int) -> float:
    searching = 1.5 * PATIENCE * n if options.restarts is None else 100 * n * (1 + options.restarts)
    return searching + 50 * n * n + 60 * options.batch


ADAPTIVE = Method(
    "adaptive",
    AdaptiveOptions,
    solve,
    _evaluations,
    version=3,
    overhead=1.5e-5,
    matrices=20,
    sees_parts=True,
    needs_start=False,
)
