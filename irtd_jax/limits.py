"""The limits on order and size, and the refusal of a job that cannot fit in memory."""

from collections.abc import Sequence

MAX_ORDER = 16
MAX_LENGTH = 2**31 - 1


def check_shape(shape: Sequence[int]) -> None:
    """Raise ``ValueError`` unless a tensor of this shape can be decomposed."""
    shape = tuple(shape)
    if len(shape) < 2:
        raise ValueError(
            f"the data has shape {shape}, but a decomposition needs at least two modes: "
            "reshape it into a matrix or a tensor"
        )
    if len(shape) > MAX_ORDER:
        raise ValueError(
            f"the data has {len(shape)} modes, above the limit of {MAX_ORDER}: merge some modes"
        )
    if min(shape) < 1:
        raise ValueError(f"the shape {shape} has an empty mode: every mode needs a length above 0")
    if max(shape) > MAX_LENGTH:
        raise ValueError(
            f"a mode of length {max(shape):,} is above the limit of {MAX_LENGTH:,}: "
            "renumber its indices from 0 without gaps"
        )


def memory_bytes() -> int:
    """The machine's physical memory."""
    import psutil

    return psutil.virtual_memory().total


def require_memory(needed: float, job: str, remedy: str) -> None:
    """Raise ``ValueError``, with the estimate, if ``needed`` bytes exceed the machine's memory."""
    if needed > 2**28 and needed > (total := memory_bytes()):
        raise ValueError(
            f"{job} needs about {needed / 1e9:,.1f} GB of memory, "
            f"and this machine has {total / 1e9:,.1f} GB: {remedy}"
        )
