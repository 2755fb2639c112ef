"""AMD's GPUs, which SLURM lists in one variable and Ray in another.

ROCR_VISIBLE_DEVICES picks among the machine's GPUs, and HIP_VISIBLE_DEVICES among those, by their
places. SLURM often sets the first on NVIDIA's nodes too, where neither has any effect.
"""

import os

ROCR, HIP = "ROCR_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES"


def for_ray() -> dict[str, str]:
    """On an AMD node, Ray's import fails if the first is set without the second."""
    if ROCR not in os.environ or HIP in os.environ:
        return {}
    # HIP reads CUDA's variable in place of its own, but SLURM's copy of the first holds no places.
    cuda = os.environ.get("CUDA_VISIBLE_DEVICES", os.environ[ROCR])
    return {HIP: _first(len(_listed(ROCR))) if cuda == os.environ[ROCR] else cuda}


def for_a_task(held: list[int]) -> dict[str, str]:
    """Only the task's own GPUs. `held` has their places among those of the Ray node."""
    devices = {str(place): device for place, device in enumerate(_listed(ROCR))}
    places = _listed(HIP)
    if len(places) > len(held):  # Ray narrows it only if it has AMD's library to find them with.
        places = [places[index] for index in held]
    if not (places and devices.keys() >= set(places)):
        return {}
    own = {ROCR: ",".join(devices[place] for place in places), HIP: _first(len(places))}
    return own | ({"GPU_DEVICE_ORDINAL": own[HIP]} if "GPU_DEVICE_ORDINAL" in os.environ else {})


def _listed(name: str) -> list[str]:
    return [one for one in os.environ.get(name, "").split(",") if one]


def _first(count: int) -> str:
    return ",".join(map(str, range(count)))
