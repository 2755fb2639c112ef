"""The folders of a program's evaluations that are kept: a run's best, and the first failures."""

import hashlib
from collections import Counter
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from rpvm.model.call import Answer, Call

if TYPE_CHECKING:  # It loads PyArrow.
    from rpvm.files.folder import Folder

JOURNAL_PLACE = "_folders"
MOST_FAILURES = 5
_FAILED, _FIT = "failed-", "fit-"


@dataclass
class Holders:
    """Runs that share evaluations share their folders too."""

    count: Counter[str] = field(default_factory=Counter)
    """For each folder, the number of runs whose best point it holds."""
    unwanted: set[str] = field(default_factory=set)
    """The folders that are no longer needed by the runs that made them."""


class KeptFolders:
    """The kept folders of one run. They lie in `place`, which the runs of a problem share."""

    def __init__(
        self, root: "Folder", place: str, run: str = "", holders: Holders | None = None
    ) -> None:
        self._root, self._place, self._run = root, place, run
        self._failures_wanted, self._holders = True, holders or Holders()

    def keep(self, call: Call, answer: Answer) -> Answer:
        """Write the answer's files, and give it the name of their folder in their place."""
        name = f"{self._place}/{_FAILED * bool(answer.failure)}{self._run}"
        name = f"{name}{self._numbered(call)}".lstrip("/")
        if answer.failure:
            self._failures_wanted = self._failures_wanted and len(self.failures()) < MOST_FAILURES
            if not self._failures_wanted:
                return answer._replace(files=None)
        self._root.remove_folder(name)
        for file, content in (answer.files or {}).items():
            self._root.write(f"{name}/{file}", content)
        return answer._replace(files=None, folder=name)

    def _numbered(self, call: Call) -> str:
        return f"evaluation-{call.before + 1}"

    def hold(self, folder: str) -> None:
        self._holders.count[folder] += 1

    def release(self, folder: str) -> None:
        """It goes once the run that made it, and every other, has a better point."""
        holders = self._holders
        holders.count[folder] -= 1
        if folder.startswith(f"{self._place}/{self._run}evaluation-".lstrip("/")):
            holders.unwanted.add(folder)
        if folder in holders.unwanted and not holders.count[folder]:
            self._root.remove_folder(folder)
            holders.unwanted.remove(folder)

    def of_fit(self) -> "FitFolders":
        return FitFolders(self._root, self._place)

    def failures(self) -> list[str]:
        names = [name for name in self._root.folders(self._place) if name.startswith(_FAILED)]
        return [self.location(f"{self._place}/{name}".lstrip("/")) for name in sorted(names)]

    def exists(self, folder: str | None) -> bool:
        return bool(folder and self._root.exists(folder))

    def location(self, folder: str) -> str:
        return f"{self._root.location}/{folder}"


class FitFolders(KeptFolders):
    """Those of the points that may replace the search's best while a fit's errors are found."""

    def _numbered(self, call: Call) -> str:
        """Named after the point, since the order of the calls depends on timing."""
        return _FIT + hashlib.sha256(call.points.tobytes()).hexdigest()[:12]

    def release_all_but(self, best: str | None) -> None:
        for folder in self._holders.count.keys() - {best}:
            if folder.rpartition("/")[2].startswith(_FIT):
                self._root.remove_folder(folder)


class SampleFolders(KeptFolders):
    """The folders of a sample's first failures, named by the points' numbers in its table."""

    def _numbered(self, call: Call) -> str:
        return f"point-{call.before}"
