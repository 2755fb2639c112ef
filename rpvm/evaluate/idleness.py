"""Whether a run's rounds leave its workers idle, because some calls take longer than others."""

from dataclasses import dataclass

from rpvm.run.state import State

_LEAST_ROUNDS, _LEAST_SECONDS, _LEAST_SHARE = 3, 10.0, 0.4


def can_be_asynchronous(state: State) -> bool:
    """Whether it is a run in rounds that would gain by that. Under noise most stays in rounds."""
    offered = "asynchronous" in state.spec.method.options.model_fields
    return offered and state.width > 1 and not (state.pack.asynchronous or state.spec.noisy)


@dataclass
class Idleness:
    """It goes by the seconds of the calls, and so is blind to all other delays."""

    rounds: int = 0
    seconds: float = 0.0
    idle_seconds: float = 0.0
    told: bool = False

    def note(self, seconds: list[float], workers: float) -> str:
        """Take the calls of a round. Returns what to tell the user: once, when much is lost."""
        if len(seconds) > 1 and workers > 1:
            if_even = sum(seconds) / min(workers, len(seconds))
            length = max(if_even, *seconds)
            self.rounds, self.seconds = self.rounds + 1, self.seconds + length
            self.idle_seconds += length - if_even
        least = max(_LEAST_SECONDS, _LEAST_SHARE * self.seconds)
        if self.told or self.rounds < _LEAST_ROUNDS or self.idle_seconds <= least:
            return ""
        share, self.told = self.idle_seconds / self.seconds, True
        return (
            "Evaluations take uneven times, so the workers wait for the slowest of each round "
            f"{100 * share:.0f} % of the time."
        )
