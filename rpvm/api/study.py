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
from rpvm.storage.building import bring_up_to_date
from rpvm.storage.results import Location, Results
from rpvm.storage.store import Store
from rpvm.study.outline import Outline
from rpvm.study.source import StudyText
from rpvm.study.study_file import find_study, read_study
from rpvm.userdata.observations import read_observed

_MOST_WORKERS = 4096


class Study:
    """A study runs each solver setting on each problem with several seeds, and can take samples.

    The keywords are the keys of a study file. Where a file gives the name of a function, you may
    give the function itself. Relative paths start at the working folder. The keys are checked at
    once, and a key that cannot be used raises `InputError`.
    """

    def __init__(self, **keys: Any) -> None:
        self._name = "study"
        self._outline = _outline(keys, StudyText("study"), Path.cwd())

    @classmethod
    def from_file(cls, path: Location, **overrides: Any) -> Self:
        """Read a study from a TOML file, or take a study that comes with rpvm by its name.

        Further keywords replace the file's top-level keys.
        """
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
        """Make the runs that are not yet stored in `out`, and write the tables and the report.

        `out` is a folder or a PyArrow URI, and is results/NAME by default. `workers` is the number
        of local Ray workers, or 0 to work in this process. `address` is the address of a Ray
        cluster, or "slurm". If you have already started Ray, the study uses it as it is, unless you
        give `workers=0`.

        A run that fails becomes a row of the table, and raises no exception. `retry_failed=True`
        makes such runs again. Ctrl-C and SIGTERM raise KeyboardInterrupt after all finished work
        has been stored.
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
        """Estimate what `run` would do. This calls each objective on trial, and writes nothing.

        The estimate counts the `cells` (pairs of a problem and a setting), all `runs`, the
        `runs_to_do`, the stored runs that are `stale`, and the `evaluations`. `seconds` is the
        expected time on one core. For samples, it counts all `points` and the `points_to_do`.

        `open_ended` is True if a solver of your own has no limit, so that the evaluations and the
        time are unknown. `failing` names the problems whose trial gave no usable result.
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
    """The tables of a study that is running are left to its driver."""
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
