"""The schedule of one run: a descent, then clouds, hops and polishing, in turns or side by side."""

import math

from rpvm.methods.adaptive import turns
from rpvm.methods.adaptive.chain import EARLY, Chain
from rpvm.methods.adaptive.decades import scan, scan_start
from rpvm.methods.adaptive.findings import Findings
from rpvm.methods.adaptive.opening import Opening
from rpvm.methods.adaptive.polishing import follow_best, polish
from rpvm.methods.adaptive.rounds import in_rounds
from rpvm.methods.adaptive.units import Units
from rpvm.methods.adaptive.view import View
from rpvm.methods.protocol import Asking
from rpvm.methods.stops import Stop

AGREEING, FOR_EACH_OTHER = 6, 0.25
"""A run stops once so many independent starts have ended at its minimum. Others raise that."""
PATIENCE, PATIENT_ROUNDS = 1000, 40
"""Or once it has spent so many evaluations for each variable, and rounds, in vain."""

# Evaluations for hops against those for clouds, and for polishing against both.
HOPS_IF_WINNING, HOPS_IF_LOSING = 4.0, 0.3
POLISHING, OLD_AGE = 2.0, 25

# Shares of the turns.
IN_LOGARITHMS, PARTLY_FRESH, FRESH_IF_INFEASIBLE = 0.7, 0.75, 0.5

SCAN_AFTER = 300
"""Evaluations for each variable before a scan or a check, and before clouds if hops see parts."""


class Search:
    def __init__(self, view: View, restarts: int | None) -> None:
        self.view, self.findings = view, Findings(view)
        self._restarts_left = math.inf if restarts is None else restarts
        self._has_budget = view.pack.limits.max_evals is not None
        self._patience = max(PATIENCE * view.n, PATIENT_ROUNDS * view.batch)
        looking = math.inf if self._has_budget else self._patience
        self._opening = Opening(self.findings, looking, one_descent=restarts == 0)
        self._first: Asking[None] | None = self._opening.steps()
        self._start = view.best_x
        self._clouds = self._under_way = self._scanned_at = 0
        self._hop_share, self._owed_to_leader = HOPS_IF_WINNING / 2, 0.0
        self._owed_to_hops = float(SCAN_AFTER * view.n * view.has_parts)
        self._followed, self._last_scan_due, self._start_scanned = math.inf, True, False

    @property
    def exhausted(self) -> bool:
        """Whether starts agree or the search has long been in vain, and the leader is done."""
        findings, (agreeing, starts) = self.findings, self.findings.agreement()
        # A minimum that no second start has found gets twice the patience.
        patience = self._patience * (1 + (agreeing < 2 <= starts))
        in_vain = self.view.nfev >= 2 * findings.found_at + patience and not findings.improved()
        if not (in_vain or agreeing >= AGREEING + FOR_EACH_OTHER * (starts - agreeing)):
            return False
        old = findings.leader is not None and findings.leader.descent.age >= OLD_AGE
        had_its_time = old and not findings.plain.too_coarse()
        return self._opening.done and (had_its_time or not findings.unfinished)

    def solve(self) -> Asking[Stop]:
        if self.view.batch > 1:
            yield from in_rounds(self.view, self._urgent, self._further, self._over)
        while not self._over():
            yield from self._urgent() or self._further() or ()
        return self.findings.verdict or Stop.CONVERGED

    @property
    def _start_scan_due(self) -> bool:
        due = self._scanned_at or (self._opening.done and self.findings.vanished)
        return bool(due and not self._start_scanned)

    def _over(self) -> bool:
        findings = self.findings
        if self._opening.done and findings.improved():
            findings.note_record()
        if findings.verdict or not self._opening.done:
            return bool(findings.verdict)
        if self._start_scan_due:
            return False
        if not self._has_budget and self._scanned_at and self.exhausted:
            return True
        busy = self._under_way or findings.unfinished or self._last_scan_due
        return not (self._restarts_left or busy)

    def _urgent(self) -> Asking[None] | None:
        """The opening, or the leader's turn."""
        first, self._first = self._first, None
        findings, leader = self.findings, self.findings.leader
        if first or not leader:
            return first
        self._settle_accounts()
        if self._start_scan_due:
            self._start_scanned = True
            return self._scan(at_start=True)
        due = self._owed_to_leader >= 0 and not self._can_wait(leader)
        if findings.unfinished and (due or not self._restarts_left):
            return polish(findings, leader)
        if self._last_scan_due and not (self._restarts_left or findings.unfinished):
            return self._scan()
        return None

    def _can_wait(self, leader: Chain) -> bool:
        """Another descent often takes the lead soon, and polishing would have been in vain."""
        if (self.view.infeasible or leader.stalled) and self.view.nfev < SCAN_AFTER * self.view.n:
            return True
        findings, descent = self.findings, leader.descent
        soon = self.view.nfev < findings.found_at + SCAN_AFTER * self.view.n
        doubtful = descent.hindered or descent.lifted or findings.plain.too_coarse()
        return leader.ended and soon and not doubtful

    def _further(self) -> Asking[None] | None:
        view, findings = self.view, self.findings
        if findings.verdict or not (self._opening.descending and self._restarts_left):
            return None
        self._settle_accounts()
        self._restarts_left -= 1
        due = view.nfev > SCAN_AFTER * view.n + 4 * self._scanned_at
        if self._opening.done and (due or (not self._scanned_at and self.exhausted)):
            self._scanned_at = view.nfev
            return self._scan()
        plain = findings.preferred is not findings.plain and view.random.random() > IN_LOGARITHMS
        return self._take_turn(findings.plain if plain else findings.preferred)

    def _settle_accounts(self) -> None:
        hops, clouds, polishing = self.findings.hops, self.findings.clouds, self.findings.polishing
        self._owed_to_hops += clouds.spent - hops.spent / self._hop_share
        self._owed_to_leader += hops.spent + clouds.spent - polishing.spent / POLISHING
        self._owed_to_leader *= self.findings.unfinished
        hops.spent = clouds.spent = polishing.spent = 0

    def _scan(self, at_start: bool = False) -> Asking[None]:
        self._under_way += 1
        last = not (self._restarts_left or at_start)
        self._last_scan_due = not last
        steps = (
            scan_start(self.findings, self._start)
            if at_start
            else scan(self.findings, self.view.best_x, last)
        )
        if (yield from steps):
            self._scanned_at, self._last_scan_due = 0, True
        self._under_way -= 1

    def _take_turn(self, units: Units) -> Asking[None]:
        view, findings, record = self.view, self.findings, self.view.best_f
        # Until the first descent has priced the constraints, only other descents can help.
        early = view.has_parts and not self._opening.done
        hopping = early or self._owed_to_hops > 0
        self._under_way += 1
        if not early:
            yield from units.measure()
        lowest = yield from self._hop(units, early) if hopping else self._sweep(units)
        best, leader = view.best_f, findings.leader
        if findings.gained(record, best if view.batch == 1 else lowest):
            self._hop_share = HOPS_IF_WINNING if hopping else HOPS_IF_LOSING
        unentered = leader and leader.lowest - best > (record - best) / 2
        if unentered and findings.gained(min(record, self._followed), best):
            self._followed = best
            yield from follow_best(findings, units, findings.hops if hopping else findings.clouds)
        self._under_way -= 1

    def _hop(self, units: Units, early: bool) -> Asking[float]:
        view, random = self.view, self.view.random
        agreeing, starts = self.findings.agreement()
        # Fresh starts bring the stop nearer while they agree, and are cheap if they see the parts.
        share = ((view.nfev < EARLY * view.n) + agreeing / max(starts, 1)) / 2
        if view.has_parts:
            share = max(0.2, 1.5 * (agreeing - 1) / (starts - 1)) if starts > 1 else 1.0
        if view.infeasible:
            share = max(share, FRESH_IF_INFEASIBLE)
        if early or random.random() < share:
            return turns.fresh_start(self.findings, units)
        effects = self.findings.leader.descent.effects if self.findings.leader else None
        if effects is not None and random.random() < PARTLY_FRESH:
            return turns.fresh_start(self.findings, units, effects)
        return turns.hop(self.findings, units)

    def _sweep(self, units: Units) -> Asking[float]:
        self._clouds += 1
        return turns.sweep(self.findings, units, self._clouds - 1)
