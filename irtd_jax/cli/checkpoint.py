"""Saving a long fit as it runs, so that the same command can take it up again."""

import contextlib
import hashlib
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import irtd_jax
from irtd_jax.cautions import warn
from irtd_jax.cli.output import say
from irtd_jax.driver.checkpoints import Checkpoints
from irtd_jax.files.cautions import LossWarning
from irtd_jax.files.saved import Saved, read_saved, write_saved
from irtd_jax.fit import Fit

SECONDS_BETWEEN_SAVES = 5.0


class Checkpoint(Checkpoints):
    """Keeps the latest fit and the places before it beside ``output``, for one job alone."""

    def __init__(self, output: Path, data: Any, companions: Any, settings: dict[str, Any]) -> None:
        super().__init__()
        # Cut, so that a long name stays within the file system's limit.
        output = output if output.name not in ("", "..") else output.resolve()
        self.path = output.with_name(f"{output.name[:60]}.checkpoint.npz")
        job = (_source_hash(), jax.dtypes.canonicalize_dtype(float), data.shape, settings)
        digest = hashlib.sha256(repr(job).encode())
        for array in jax.tree.leaves((data, companions)):
            digest.update(repr(array.shape).encode())
            digest.update(np.ascontiguousarray(array).view(np.uint8).data)
        self._fingerprint = digest.hexdigest()
        self.latest: Fit | None = None
        self._warned = False
        self._due = time.monotonic() + SECONDS_BETWEEN_SAVES

    def resume(self) -> None:
        """Take up the places that an earlier run of this job left, if any."""
        if not self.path.exists():
            return
        try:
            saved = read_saved(self.path)
        except ValueError:
            saved = None
        if saved is None or not saved.fingerprint:
            raise ValueError(f"{self.path} is in the way, and is no checkpoint: move or remove it")
        if saved.fingerprint != self._fingerprint:
            say(f"starting afresh: {self.path} is from other data, settings or code")
            return
        say(f"resuming from {self.path}, at iteration {saved.fit.iterations}")
        self.legs, self.latest = saved.places or {}, saved.fit

    def __call__(self, fit: Fit) -> None:
        if self.latest is None or fit.iterations >= self.latest.iterations:
            self.latest = fit
            if time.monotonic() >= self._due:
                self._save()

    @contextlib.contextmanager
    def guarding(self) -> Iterator[None]:
        """Keep the latest fit if the block is interrupted or cannot write, and remove it after."""
        try:
            yield
        except KeyboardInterrupt:
            self._save()
            if self.path.exists():
                raise KeyboardInterrupt("run the same command again to resume") from None
            raise
        except OSError:
            self._save(warns=False)  # the error says what is wrong with the disk
            raise
        self.path.unlink(missing_ok=True)

    def _save(self, warns: bool = True) -> None:
        if self.latest is None:
            return
        started = time.monotonic()
        try:
            write_saved(self.path, Saved(self.latest, (), 0, self._fingerprint, self.legs))
        except OSError as error:
            if warns and not self._warned:
                cause = os.strerror(error.errno) if error.errno else error
                warn(LossWarning(f"no checkpoint was saved: {cause}"))
            self._warned = True
        # A large fit on a slow disk is saved less often.
        now = time.monotonic()
        self._due = now + max(SECONDS_BETWEEN_SAVES, 20 * (now - started))


def _source_hash() -> str:
    """A checkpoint holds the solver's inner state, so only the code that left it can follow it."""
    digest = hashlib.sha256()
    for path in sorted(Path(irtd_jax.__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()
