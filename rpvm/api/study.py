"""`Study`: from its keys to results and a report."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import Any, Self

from rpvm.cluster.connection import chosen_address
from rpvm.errors import InputError
from rpvm.evaluate.interrupts import interruptible
from rpvm.files.folder import Folder
from rpvm.files.lock import FolderInUse
from rpvm.formatting import counted
from rpvm.schedule.attempt import Attempt, Placement
from rpvm.schedule.costs import Estimate
from rpvm.schedule.progress import Progress
from rpvm.schedule.sequence import carry_out, claimed, estimate
from rpvm.storage.observations import read_observed
from rpvm.storage.results import Location, Results, bring_up_to_date
from rpvm.storage.store import Store
from rpvm.study.plan import Outline
from rpvm.study.source import StudyText, find_study, read_study

_MOST_WORKERS = 4096


class Study:
    """Problems × solver settings × seeded repeats, and samples of those problems.

    It takes the keys of a study file, and functions wherever a file names one. Relative paths
    start at the working folder. The keys are checked at once, and raise InputError.
    """

    def __init__(self, **keys: Any) -> None:
        self._name = "study"
        self._outline = _outline(keys, StudyText("study"), Path.cwd())

    @classmethod
    def from_file(cls, path: Location, **overrides: Any) -> Self:
        """Read a TOML file, or a shipped study by name. `overrides` replace its top-level keys."""
        file = find_study(Path(path))
        keys, source = read_study(file)
        study = cls.__new__(cls)
        study._name = (file.parent.name if file.stem == "study" else file.stem) or "study"
        study._outline = _outline(keys | overrides, source, file.parent)
        return study

    def run(
        self,
        out: Location | None = None,
        workers: int | None = None,
        address: str | None = None,
        *,
        retry_failed: bool = False,
        report: bool = True,
        progress: bool = True,
    ) -> Results:
        """Make the runs that `out` lacks, then write its tables and report.

        `out` is a folder or a PyArrow URI, by default results/NAME. `workers` is the size of a
        local Ray, or 0 for this process; `address` is that of a cluster, or "slurm". A Ray that you
        have started is used as it is, unless `workers=0`. Failed runs become rows, and raise
        nothing. Ctrl-C and SIGTERM raise KeyboardInterrupt once all that is done is stored.
        """
        placement, display = _placement(workers, address), Progress(progress)
        folder = self._folder(out)
        with interruptible(), _told_how_to_go_on(folder):
            plan = self._outline.plan(stays_here=placement.workers == 0)
            with claimed(folder) as store:
                title = plan.spec.title or self._name
                carry_out(plan, Attempt(title, store, display, retry_failed, placement))
                bring_up_to_date(store)
                results = Results(folder, folder)
                if report:
                    from rpvm.report import write_report  # Loads matplotlib.

                    display.remark("Writing the report.")
                    write_report(results)
        return results

    def estimate(self, out: Location | None = None, *, retry_failed: bool = False) -> Estimate:
        """What `run` would do. It tries each objective, and writes nothing.

        The answer has `cells`, `runs`, `runs_to_do`, `stale`, `evaluations` and `seconds` on one
        core. For samples it has `points` and `points_to_do`.
        """
        plan, store = self._outline.plan(), Store(self._folder(out))
        return estimate(plan, Attempt(self._name, store, Progress(False), retry_failed, dry=True))

    def __repr__(self) -> str:
        outline = self._outline
        instances, settings = outline.sizes
        counts = {"problem": instances, "setting": settings, "repeat": outline.spec.repeats}
        size = " × ".join(counted(amount, noun) for noun, amount in counts.items())
        size = size if settings else counted(instances, "problem")
        size += f", {counted(len(outline.samples), 'sample')}" * bool(outline.samples)
        return f"<Study {outline.spec.title or self._name!r}: {size}. run() makes the runs.>"

    def _folder(self, out: Location | None) -> Folder:
        return Folder(Path("results", self._name) if out is None else out)


def _outline(keys: dict[str, Any], source: StudyText, home: Path) -> Outline:
    return Outline(keys, source, home, partial(read_observed, home=home))


def renew_tables(location: Location) -> None:
    """Those of a running driver are left to it."""
    folder = Folder(location)
    if Store(folder).manifest():
        with suppress(FolderInUse), claimed(folder) as store:
            bring_up_to_date(store)


def _placement(workers: int | None, address: str | None) -> Placement:
    if workers is not None and not (
        isinstance(workers, Integral) and 0 <= workers <= _MOST_WORKERS
    ):
        raise InputError(
            f"workers must be a whole number from 0 to {_MOST_WORKERS:,}, not {workers!r}"
        )
    return Placement(None if workers is None else int(workers), chosen_address(workers, address))


@contextmanager
def _told_how_to_go_on(folder: Folder) -> Iterator[None]:
    try:
        yield
    except (KeyboardInterrupt, OSError) as error:
        error.add_note(f"What is done is kept in {folder.location}. Run the study again to go on.")
        raise
