"""What a results folder says about its study, beside the tables."""

from pydantic import BaseModel


class Block(BaseModel):
    """One [[solvers]] entry: what it sweeps, and its cells, each base before its changes."""

    method: str
    grid: list[str]
    vary: list[str]
    cells: list[str]


class Launch(BaseModel):
    """One start of the study: when, where and with what."""

    started: str
    finished: str | None = None
    host: str
    executor: str
    versions: dict[str, str]
    git_commit: str | None = None
    runs: int = 0
    undeclared: dict[str, str] = {}
    """Files that an objective was seen to read though the study does not list them, with hashes."""
    source: str | None = None


class StudyInfo(BaseModel):
    """The present study. `arguments` and `options` name the key columns of the tables."""

    title: str
    repeats: int
    seed: int
    tolerance: float
    planned: int
    arguments: list[str]
    options: list[str]
    blocks: list[Block]
    best_known: list[str]
    source: str | None = None
    launches: list[Launch] = []
