"""Which GPU each worker may see."""

import os
from collections.abc import Iterable
from typing import Any

from mfbo.spec.values import plain, whole

VISIBLE = "CUDA_VISIBLE_DEVICES"


def visible_names(gpus: Any) -> list[str]:
    """Return the value of `VISIBLE` for each of `gpus`, which count the GPUs that we see.

    So a study within a scheduler's allocation stays on the GPUs that it was given.
    """
    given = plain(list(gpus)) if isinstance(gpus, Iterable) and not isinstance(gpus, str) else []
    if not given:
        raise ValueError(f"gpus must list the numbers of GPUs, as in [0, 1], not {gpus!r}.")
    numbers = [whole("Each of gpus", number, 0) for number in given]
    if VISIBLE not in os.environ:
        return list(map(str, numbers))
    ours = [name.strip() for name in os.environ[VISIBLE].split(",") if name.strip()]
    if max(numbers) >= len(ours):
        raise ValueError(
            f"gpus={numbers} names GPU {max(numbers)}, but {VISIBLE}={os.environ[VISIBLE]!r} "
            f"shows this process {len(ours)}. They are counted from 0."
        )
    return [ours[number] for number in numbers]
