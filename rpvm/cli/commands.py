"""The commands. Each imports what it needs, so that --help is quick."""

import atexit
import gc
import os
import re
import shlex
import subprocess
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from rpvm import __version__
from rpvm.errors import InputError, unknown
from rpvm.evaluate.interrupts import interruptible
from rpvm.formatting import listed
from rpvm.study.starter import DEFAULT_KIND, KINDS, write_starter

_FAILED, _BAD_INPUT, _INTERRUPTED = 1, 2, 130

_app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_Results = Annotated[str, typer.Argument(metavar="DIR", help="A results folder, or its URI.")]
_Joined = Annotated[
    list[str],
    typer.Argument(
        metavar="DIR...", help="One or more results folders or URIs. Several are joined."
    ),
]
_Problems = Annotated[
    list[str] | None,
    typer.Option(metavar="NAMES", help="Use only these problems. Put commas between their names."),
]
_At = Annotated[
    list[str] | None,
    typer.Option(
        metavar="DATE",
        help='Use the study as it was on this date, or "now". To compare versions, repeat the '
        'flag or give "all".',
    ),
]


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"rpvm {__version__}")
        raise typer.Exit


@_app.callback()
def _rpvm(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Minimise nonsmooth functions, and study how reliable the answer is."""


@_app.command()
def run(
    study: Annotated[
        str,
        typer.Argument(
            metavar="STUDY",
            help="A study file, its folder, or the name of a shipped study such as budget.",
        ),
    ],
    out: Annotated[
        str | None,
        typer.Option(
            metavar="DIR",
            help="The folder for the results, or a URI such as s3://bucket/name. "
            "[default: results/STUDY]",
        ),
    ] = None,
    repeats: Annotated[
        str | None,
        typer.Option(
            metavar="N", help="Make N runs for each problem and setting, whatever the file says."
        ),
    ] = None,
    workers: Annotated[
        int | None,
        typer.Option(
            metavar="N", help="Use N workers on this machine. With 0, run in this process."
        ),
    ] = None,
    address: Annotated[
        str | None,
        typer.Option(
            "--address",
            metavar="ADDRESS",
            help='Run on the Ray cluster at HOST:PORT, or find one with "auto". Inside a SLURM '
            'job, give "slurm".',
        ),
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only count the runs and estimate their time.")
    ] = False,
    retry_failed: Annotated[
        bool, typer.Option("--retry-failed", help="Try the failed runs and sample points again.")
    ] = False,
    no_report: Annotated[
        bool, typer.Option("--no-report", help="Write the tables, but no figures or report.")
    ] = False,
) -> None:
    """Run a study, or resume one that was stopped.

    This runs the code that the study file names. The exit code is 0 if no run failed, 1 if a run
    or every point of a sample failed, 2 for bad input, and 130 after an interrupt.
    """
    with _exit_codes():
        from rpvm.api.study import Study
        from rpvm.cli import printing

        chosen = Study.from_file(study, **({} if repeats is None else {"repeats": repeats}))
        if dry_run:
            work = chosen.estimate(out, retry_failed=retry_failed)
            if work.failing:
                print(
                    f"The dry run failed: {listed(work.failing)} gave no result that rpvm can use. "
                    "Mend the cause above, and try again.",
                    file=sys.stderr,
                )
                raise typer.Exit(_FAILED)
            printing.estimate(work, workers)
            return
        results = chosen.run(out, workers, address, retry_failed=retry_failed, report=not no_report)
        from rpvm.report.analysis import Analysis

        printing.results(Analysis(results), None if no_report else results.location)
        shares = results.yields
        nothing_works = len(shares) and shares["failed"].eq(shares["points"]).any()
        if results.read("summary", ["failed"])["failed"].any() or nothing_works:
            raise typer.Exit(_FAILED)


@_app.command()
def report(
    folders: _Joined,
    problems: _Problems = None,
    tolerance: Annotated[
        float | None,
        typer.Option(
            metavar="GAP", help="Count a run as a success within this tolerance, not the study's."
        ),
    ] = None,
    at: _At = None,
    out: Annotated[
        str | None,
        typer.Option(
            metavar="DIR",
            help="The folder to write to. It is needed with several folders or with --at. "
            "[default: the results folder]",
        ),
    ] = None,
) -> None:
    """Rewrite the tables, figures and report from stored results."""
    with _exit_codes():
        from rpvm.api.study import renew_tables
        from rpvm.cli import printing
        from rpvm.report.analysis import Analysis
        from rpvm.report.page import write_page
        from rpvm.storage.results import load, report_folder

        if out is None and len(folders) == 1 and not at:
            renew_tables(folders[0])
        results = load(folders, at=at or None)
        target = report_folder(results, out)
        write_page(analysis := Analysis(results, tolerance, _names(problems)), target)
        printing.results(analysis, target.location)
        atexit.register(gc.freeze)  # Spares Python half a second of collecting at its exit.


@_app.command()
def export(
    folders: _Joined,
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The folder to write to. It must be new or empty.")
    ],
    format: Annotated[
        str, typer.Option(metavar="NAME", help="The only format is coco, which cocopp reads.")
    ] = "coco",
    problems: _Problems = None,
    at: _At = None,
) -> None:
    """Write the runs on BBOB problems in COCO's format.

    Each solver gets a folder of its own.
    """
    with _exit_codes():
        from rpvm.report.coco import export_coco
        from rpvm.storage.results import load

        if format != "coco":
            raise InputError(unknown("format", format, ["coco"]))
        written = export_coco(load(folders, at=at or None), out, problems=_names(problems))
        print(
            "The data are written. To compare the solvers, run:",
            shlex.join(["python", "-m", "cocopp", *map(str, written)]),
        )


def _names(given: list[str] | None) -> list[str] | None:
    """Commas separate names, except within the brackets of one such as "bbob (function=1, n=2)"."""
    names = [name for text in given or () for name in re.split(r",(?![^(]*\))", text)]
    return [name.strip() for name in names] or None


@_app.command()
def status(
    folder: _Results,
    watch: Annotated[
        bool, typer.Option("--watch", help="Keep updating until the study ends.")
    ] = False,
) -> None:
    """Show a study's progress, best points and failures.

    This also works while the study runs.
    """
    with _exit_codes():
        from rpvm.cli import status as view

        (view.watch if watch else view.show)(folder)


def _kinds() -> str:
    return "\n".join(f"  {kind:<12}{purpose}" for kind, purpose in KINDS.items())


# A paragraph that begins with \b is not wrapped.
@_app.command(epilog=f"\b\nThe kinds of study:\n{_kinds()}")
def init(
    folder: Annotated[
        Path,
        typer.Argument(
            metavar="[DIR]", help="The folder to write to. [default: this one]", show_default=False
        ),
    ] = Path(),
    kind: Annotated[
        str, typer.Option("--kind", metavar="KIND", help="One of the kinds below.")
    ] = DEFAULT_KIND,
) -> None:
    """Write a small working study for you to edit.

    The study runs as it is, and its comments say what to change. No file is overwritten.
    """
    with _exit_codes():
        files = write_starter(folder, kind)
        # Windows' shells take double quotes alone, and need none for a backslash.
        quoted = subprocess.list2cmdline if os.name == "nt" else shlex.join
        print(f"Wrote {listed(map(str, files))}. Their comments say what to change.")
        print(f"Run the study with: {quoted(['rpvm', 'run', str(files[0])])}")
        print(f"\nrpvm init DIR --kind KIND writes any of these studies:\n{_kinds()}")


@_app.command()
def problems() -> None:
    """List the built-in problems."""
    from rpvm.cli import printing

    printing.problems()


@contextmanager
def _exit_codes() -> Iterator[None]:
    try:
        with interruptible():
            yield
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except InputError as error:
        raise _ending(f"Error: {error}", error, _BAD_INPUT) from None
    except OSError as error:
        raise _ending(f"Error: {error}", error, _FAILED) from None
    except KeyboardInterrupt as error:
        raise _ending("Interrupted.", error, _INTERRUPTED) from None


def _ending(message: str, error: BaseException, code: int) -> typer.Exit:
    print(message, *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)
    return typer.Exit(code)


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Print each of rpvm's own warnings once, without the line of source that Python adds."""
    usual, package = warnings.formatwarning, f"{Path(__file__).parents[1]}{os.sep}"
    said: set[str] = set()

    def formatted(message: Any, category: type[Warning], file: str, *rest: Any) -> str:
        if category is not UserWarning or not file.startswith(package):
            return usual(message, category, file, *rest)
        text = "" if str(message) in said else f"Warning: {message}\n"
        said.add(str(message))
        return text

    warnings.formatwarning = formatted  # type: ignore[assignment]
    try:
        yield
    finally:
        warnings.formatwarning = usual


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # A name that the terminal cannot show is no error.
            stream.reconfigure(errors="backslashreplace")
    with _plain_warnings():
        _app(prog_name="rpvm")
