"""The way of a call through the journal to the evaluator, for runs and samples alike."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from rpvm.evaluate.evaluator import Asker, Evaluator, Terms
from rpvm.files.kept_folders import KeptFolders
from rpvm.journal.replay import Replay
from rpvm.model.call import Answer, Call


class Requests(Asker, ABC):
    """What the journal cannot answer is sent out, and journaled as soon as it comes."""

    def __init__(
        self,
        terms: Terms,
        left: Callable[[], float],
        replay: Replay | None,
        folders: KeptFolders | None,
        skips: bool = True,
        is_check: bool = False,
    ) -> None:
        super().__init__(terms, left)
        self._replay, self._folders, self._skips, self._is_check = replay, folders, skips, is_check
        self.unsent: list[Call] = []

    def submit(self, evaluator: Evaluator[Any], urgency: float = 0.0) -> None:
        for call in self.unsent:
            key = self._replay.key(call) if self._replay and not self._is_check else None
            evaluator.submit(self, call, urgency, key)
        self.unsent = []

    def take(self, call: Call, answer: Answer | None) -> None:
        """None says that the call was made for another asker, and may be in the journal now."""
        if not answer:
            self._request([call])
        elif answer.failure and self._skips and len(call.points) > 1:
            self._request(call.split(1))  # One bad point must not cost its whole block.
        else:
            if answer.files is not None and self._folders:
                answer = self._folders.keep(call, answer)
            self._note(call, answer)
            self._arrive(call, answer)

    def _note(self, call: Call, answer: Answer) -> None:
        if self._replay:
            self._replay.note(call, answer)

    def _request(self, calls: list[Call]) -> None:
        replay, is_check = self._replay, self._is_check
        for call in filter(self.wants, calls):
            if known := replay and replay.answers(call, is_check):
                for part, answer in known:
                    self._arrive(part, answer)
            elif offered := replay and not is_check and replay.offered(call):
                self.take(call, offered)
            else:
                self.unsent.append(call)

    @abstractmethod
    def _arrive(self, call: Call, answer: Answer) -> None: ...
