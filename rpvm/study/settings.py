"""A setting: a method with each of its options fixed."""

from dataclasses import dataclass, field
from typing import Any

from rpvm.methods import find_method
from rpvm.methods.options import Options
from rpvm.methods.peers.own import own_method
from rpvm.methods.protocol import Method
from rpvm.study.instances import Instance
from rpvm.usercode.workspace import resolved

START, LABEL = "start_from", "label"


@dataclass(frozen=True)
class Setting:
    name: str
    own: Any
    """A user's solver or a Reference to one, or None for one of our methods."""
    options: dict[str, Any]
    max_evals: int | None
    f_target: float | None
    identity: str
    """Only options that differ from their defaults are in it, so a new option renames nothing."""
    without_horizon: str
    """Settings that share it differ in their horizon alone, and one run serves them all."""
    search: str
    """Settings that share it differ only in their limits, so their runs start identically."""
    horizon: int | None
    version: str
    code_version: str
    """The version of a user's solver, or of the library that a method wraps."""
    start_from: Any = None
    label: str | None = None
    functions: dict[str, Any] = field(default_factory=dict)
    """The options that are a user's functions, or References to them."""

    @property
    def shown(self) -> dict[str, Any]:
        """Its columns in the tables."""
        ours = {LABEL: self.label, START: self.start_from}
        return self.options | {key: value for key, value in ours.items() if value is not None}

    @property
    def has_users_code(self) -> bool:
        return bool(self.own or self.functions)

    @property
    def asynchronous(self) -> bool:
        return not self.own and bool(self.options.get("asynchronous"))

    def method(self) -> Method:
        """Call this inside the opened payload."""
        return own_method(self.name, resolved(self.own)) if self.own else find_method(self.name)

    def checked_options(self) -> Options:
        """With `functions`, call this inside the opened payload."""
        functions = {key: resolved(one) for key, one in self.functions.items()}
        return self.traits().options.read(self.options | functions)

    def packs(self, instance: Instance) -> bool:
        """Whether several of its runs on this instance can be made as one pack."""
        method, own = self.traits(), instance.own
        wide = self.options.get("batch", 1) > 1 if method.sees_parts else False
        detailed = method.sees_parts and own and (own.loss or (own.jac and wide))
        if self.asynchronous:
            return False
        return method.packed and not (instance.wrapped or detailed) and self.start_from is None

    def traits(self) -> Method:
        """The method's description, without loading a user's code."""
        return traits_of(self.name, bool(self.own))


def traits_of(name: str, own: bool) -> Method:
    return own_method(name, _unloaded) if own else find_method(name)


def _unloaded(*args: Any, **options: Any) -> None:
    raise RuntimeError("a user's solver was called outside its payload")
