"""What the commands print, and the checks on where they write."""

import json
import math
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from irtd_jax.files import kinds
from irtd_jax.files.atomic import check_writable, replacing
from irtd_jax.files.source import shape_text
from irtd_jax.fit import Fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FIGURE_SUFFIXES = (".png", ".pdf", ".svg")


def say(message: str) -> None:
    """Tell the user something that is not a result."""
    print(f"irtd: {_printable(message)}", file=sys.stderr)


def check_output(path: Path, inputs: Iterable[Path | None]) -> None:
    """Refuse, before any work, a path that cannot be written or that would replace an input."""
    check_writable(path)
    replaces = path.exists() and any(
        given and given.exists() and path.samefile(given) for given in inputs
    )
    if replaces:
        raise ValueError(f"{path} is also an input: choose another name for the output")


def check_figure_name(path: Path) -> None:
    """Refuse a name that no figure can be saved under."""
    if path.suffix.lower() not in _FIGURE_SUFFIXES:
        raise ValueError(f"{path}: a figure's name must end in {' or '.join(_FIGURE_SUFFIXES)}")


def save_figure(figure: "Figure", path: Path) -> None:
    """Write a figure, whole or not at all."""
    with replacing(path) as scratch:
        figure.savefig(scratch, format=kinds.suffix_of(path)[1:], dpi=110)


def fit_facts(fit: Fit, observed: int) -> dict[str, Any]:
    """What a summary says about a fit."""
    return {
        "shape": list(fit.shape),
        "observed": observed,
        "observed_share": observed / math.prod(fit.shape),
        "rank": [int(rank) for rank in fit.rank],
        "ordered_modes": list(fit.ordered_modes),
        "noise_std": float(fit.noise_std),
        "validation_error": None if fit.validation_error is None else float(fit.validation_error),
        "strength": None if fit.strength is None else float(fit.strength),
        "status": str(fit.status),
        "converged": bool(fit.converged),
        "iterations": int(fit.iterations),
    }


def fit_lines(facts: dict[str, Any], names: list[str] | None = None) -> dict[str, str]:
    """The same facts, for people."""
    error = facts["validation_error"]
    modes = [f"{mode} ({names[mode]})" if names else str(mode) for mode in facts["ordered_modes"]]
    gaps = math.prod(facts["shape"]) - facts["observed"]
    return {
        "shape": shape_text(facts["shape"]) + (f" ({', '.join(names)})" if names else ""),
        "observed": f"{100 * facts['observed_share']:.3g}% ({gaps:,} missing)",
        "rank": str(tuple(facts["rank"])),
        "ordered modes": ", ".join(modes) or "none",
        "noise": f"{facts['noise_std']:.3g} (standard deviation)",
        "expected error": "not measured"
        if error is None
        else f"{error:.3g} (RMSE on held-out entries)",
        "status": f"{facts['status']} after {facts['iterations']} iterations",
    }


def print_lines(lines: dict[str, str]) -> None:
    """Print a summary as two columns."""
    for name, text in lines.items():
        print(f"{name:<16}{_printable(text)}")


def print_json(facts: dict[str, Any]) -> None:
    """Print strict JSON, in which a number that is not finite is null."""
    print(json.dumps(json.loads(json.dumps(facts), parse_constant=lambda _: None)))


def _printable(text: str) -> str:
    # Labels and names may hold terminal controls, or letters that the console lacks.
    text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
    encoding = sys.stdout.encoding or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)
