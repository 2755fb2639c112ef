"""The seed of a run: from the study's seed, the problem's name and the repeat, and nothing else."""

import hashlib

import numpy as np

from rpvm.arrays import Ints
from rpvm.model.call import first_call_seed


def run_seeds(study_seed: int, problem: str, repeats: Ints) -> Ints:
    """32-bit seeds, which every library takes. Each step is one-to-one, so no two repeats share."""
    digest = hashlib.sha256(f"{study_seed}:{problem}".encode()).digest()
    mixed = np.asarray(repeats).astype(np.uint32)
    for key in np.frombuffer(digest, dtype="<u4")[:3]:
        mixed = (mixed + key) * np.uint32(0x9E3779B1)
        mixed ^= mixed >> np.uint32(15)
    return mixed.astype(np.int64)


def sample_seed(seed: int, repeat: int) -> int:
    """The seed of a sample's first call. All problems share it, for common random numbers."""
    return first_call_seed(int(run_seeds(seed, "a sample", np.array([repeat]))[0]))
