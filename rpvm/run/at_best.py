"""What a model gave at a run's best point beside its value: parts, outputs and its folder."""

from typing import Any, NamedTuple

import numpy as np

from rpvm.arrays import Floats
from rpvm.files.kept_folders import KeptFolders
from rpvm.model.call import Answer


class AtBest(NamedTuple):
    value: float
    parts: Floats | None
    outputs: dict[str, Any]
    folder: str | None


class BestAnswers:
    def __init__(self, folders: KeptFolders | None) -> None:
        self.folders, self._kept = folders, dict[int, AtBest]()
        self.draws: list[AtBest] | None = None
        """While it is a list, every point with a value is added."""

    def note(self, run: int, answer: Answer, parts: Floats | None, winner: int | None) -> None:
        """`winner` is the place of the answer's point that is now the best, if one is.

        `parts` are the model's own, where the answer's have been weighted for the search.
        """
        beaten = answer.folder
        answer = answer if parts is answer.parts else answer._replace(parts=parts)
        if beaten and self.folders:
            self.folders.hold(beaten)
        if self.draws is not None:
            beaten = beaten if self.draws or not answer.values[0] < np.inf else None
            self.draws += [_at(answer, place) for place in np.flatnonzero(answer.values < np.inf)]
        elif winner is not None:
            beaten = self._kept[run].folder if run in self._kept else None
            self._kept[run] = _at(answer, winner)
        self._discard(beaten)

    def forget(self) -> None:
        for kept in self._kept.values():
            self._discard(kept.folder)
        self._kept, self.draws = {}, None

    def lowest(self, run: int, answer: Answer, best: float) -> int | None:
        """The winner without constraints. `best` is the run's value before the batch in hand."""
        place = int(np.fmin(answer.values, np.inf).argmin()) if len(answer.values) > 1 else 0
        record = self._kept[run].value if run in self._kept else np.inf
        return place if answer.values[place] < min(record, best) else None

    def note_mean(self, value: float) -> None:
        """The draws at a noisy run's answer stand for it, with the folder of the first."""
        if not (draws := self.draws):
            return
        parts = [draw.parts for draw in draws if draw.parts is not None]
        names = dict.fromkeys(name for draw in draws for name in draw.outputs)
        outputs = {name: _mean([draw.outputs.get(name) for draw in draws]) for name in names}
        self._discard(self._kept[0].folder if self._kept else None)
        means = np.mean(parts, axis=0) if parts else None
        self._kept[0] = AtBest(value, means, outputs, draws[0].folder)

    def with_values(self, best_f: Floats) -> dict[int, AtBest]:
        """A journal may name a folder that has been removed since."""
        folders = self.folders
        return {
            run: kept if folders and folders.exists(kept.folder) else kept._replace(folder=None)
            for run, kept in self._kept.items()
            if kept.value == best_f[run]
        }

    def _discard(self, folder: str | None) -> None:
        if folder and self.folders:
            self.folders.release(folder)


def _at(answer: Answer, place: Any) -> AtBest:
    parts = None if answer.parts is None else answer.parts[place]
    return AtBest(float(answer.values[place]), parts, answer.outputs(place), answer.folder)


def _mean(values: list[Any]) -> Any:
    """What does not vary keeps its type. Of texts, the first stands for all."""
    values = [value for value in values if value is not None] or [None]
    if all(value == values[0] for value in values):
        return values[0]
    try:
        return np.mean(values, axis=0).tolist()
    except (TypeError, ValueError):
        return values[0]
