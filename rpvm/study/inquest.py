"""After a worker has died: which run to blame, and which to make again."""

from collections import Counter
from dataclasses import replace

from rpvm.study.backlog import Backlog
from rpvm.study.work import CRASHED, TIMEOUT, Batch, Order, Rows, Workload, dead_rows

# A worker may die of something else than its run. So a run is blamed after two deaths that a
# witness saw, or three that none did.
_WITNESSED, _UNWITNESSED, _GUILTY = 3, 2, 6


class Inquest:
    def __init__(self, workload: Workload, backlog: Backlog) -> None:
        self._workload, self._backlog = workload, backlog
        self._evidence: Counter[tuple[int, int]] = Counter()

    def hold(self, batch: Batch, delivered: int, testimony: str) -> list[Rows]:
        """Put the batch's open orders back, but for a run that is found guilty: it gets a row."""
        note, _, details = testimony.partition("\n")
        witnessed = note.isdecimal() and delivered <= int(note) < len(batch.orders)
        suspect = int(note) if witnessed else delivered
        rows = []
        for index in reversed(range(delivered, len(batch.orders))):
            order = batch.orders[index]
            if index == suspect and len(order.repeats) == 1 and (witnessed or batch.careful):
                rows += self._judge(order, witnessed, details if witnessed else testimony)
            else:
                self._backlog.put_back(order, batch.careful or index == suspect or not witnessed)
        return rows

    def _judge(self, order: Order, witnessed: bool, details: str) -> list[Rows]:
        run = order.longest_cell, int(order.repeats[0])
        timed_out = details.startswith("Timeout (")
        self._evidence[run] += _GUILTY if timed_out else _WITNESSED if witnessed else _UNWITNESSED
        if self._evidence[run] < _GUILTY:
            self._backlog.put_back(order, careful=True)
            return []
        if shorter := order.cells[:-1]:  # These may end before the fatal point.
            self._evidence[shorter[-1][0], run[1]] = _WITNESSED
            self._backlog.put_back(replace(order, cells=shorter), careful=True)
        timeout = self._workload.instances[order.instance].timeout
        verdict = "The run killed its worker. To see what it prints, use --workers 0."
        if timed_out:
            verdict = f"The run took longer than its timeout of {timeout:g} s, and was killed."
        text = f"{_their_frames(details)}\n{verdict}".strip()
        return [dead_rows(order, self._workload, TIMEOUT if timed_out else CRASHED, text)]


def _their_frames(dump: str) -> str:
    """From faulthandler's dump of all threads: its heading, and the frames of the user's code."""
    heading, *threads = (
        dump.strip().split("\n\n") if "Fatal" in dump[:10] else ["", *dump.split("\n\n")]
    )
    for thread in threads:
        frames = [line for line in thread.splitlines() if line.startswith("  File ")]
        ours = [index for index, line in enumerate(frames) if "/rpvm/solver/" in line]
        if ours:
            theirs = reversed(frames[: ours[0]])
            return "\n".join(["Traceback (most recent call last):", *theirs, heading]).strip()
    return dump.strip()
