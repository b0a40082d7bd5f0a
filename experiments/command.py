"""The command line: choose experiments, run them, and write what they found."""

import argparse
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from experiments.harness.methods import METHODS
from experiments.harness.own import own_method
from experiments.harness.pictures import PICTURES, QUICK_SIDE, SIDE
from experiments.harness.report import DOCS, Report, environment, update_page, write_csv
from experiments.harness.run import Run
from experiments.harness.store import Store
from experiments.paper import iterations, penalties, sweeps, table1, table2
from experiments.problems import data
from experiments.problems.cases import TABLE1_TENSORS
from experiments.real_data import (
    comparison,
    counts,
    cp,
    filling,
    growth,
    kinds,
    measurements,
    outages,
    parafac2,
    side_information,
    survey,
)
from experiments.real_data.protocols import MIXED, PROTOCOLS
from experiments.trust import analysis, soundness, uneven


class Experiment(NamedTuple):
    title: str
    measure: Callable[[Run], Report]
    page: str = "reproduction.md"


EXPERIMENTS = {
    "table1": Experiment("Table I", table1.table1),
    "table2": Experiment("Table II", table2.table2),
    "inpainting": Experiment("The inpainting figure", table2.inpainting),
    "lambda": Experiment("Error and rank against λ1", sweeps.lambda_sweep),
    "convergence": Experiment("Objective and rank against iteration", iterations.convergence),
    "core-update": Experiment("The closed form against MFISTA", iterations.core_update),
    "missing": Experiment("Error and rank against the missing fraction", sweeps.missing_sweep),
    "penalties": Experiment("Penalties", penalties.penalties, "own-model.md"),
    "kinds": Experiment("Counts, links and complex data", kinds.kinds, "kinds-of-data.md"),
    "uneven": Experiment("Uneven noise", uneven.uneven, "uneven-noise.md"),
    "errors": Experiment("Standard errors", analysis.standard_errors, "uncertainty.md"),
    "soundness": Experiment("Near the truth, or a warning", soundness.soundness, "uncertainty.md"),
    "new-samples": Experiment("New samples", analysis.new_samples, "new-samples.md"),
    "components": Experiment("Components", analysis.components, "components.md"),
    "cp": Experiment("CP on real data", cp.cp, "cp.md"),
    "survey": Experiment("A survey of CP models", survey.survey, "survey.md"),
    "school": Experiment("A school's contacts, as parts that add", counts.school, "counts.md"),
    "parafac2": Experiment("PARAFAC2 of chromatograms", parafac2.runs, "parafac2.md"),
    "measurements": Experiment("Linear measurements", measurements.measurements, "measurements.md"),
    "field": Experiment("A field between its sensors", side_information.field, "priors.md"),
    "priors": Experiment("Side information", side_information.side_information, "priors.md"),
    "real-data": Experiment("Real data", comparison.real_data, "real-data.md"),
    "calibration": Experiment("Expected errors and intervals", filling.calibration, "real-data.md"),
    "outages": Experiment("Days cut out of real series", outages.outages, "real-data.md"),
    "growth": Experiment("Time and memory against size", growth.growth, "real-data.md"),
}
REPRODUCTION = [name for name, entry in EXPERIMENTS.items() if entry.page == "reproduction.md"]
QUICK_LABEL = (
    f"**Quick run**: fewer runs and cases, and pictures of {QUICK_SIDE} pixels a side. "
    "Its pictures' errors cannot be compared with the printed ones."
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    options = _parse(argv)
    runs = options.runs or (1 if options.quick else Run.runs)
    store = Store(options.output / "store")
    run = Run(store, options.quick, runs, options.method, options.data, options.image, options.own)
    folder = options.output / "quick" if options.quick else options.output
    started, reports = time.monotonic(), {}
    try:
        for name in options.experiments or REPRODUCTION:
            if (report := EXPERIMENTS[name].measure(run)).rows:
                reports[name] = report
                print(_write(name, report, run, folder), flush=True)
    except KeyboardInterrupt:
        print("\nInterrupted. The same command resumes from here.", file=sys.stderr)
        return 130
    for name, reason in run.skipped.items():
        print(f"Skipped {name}: {reason}", file=sys.stderr)
    if not reports:
        print("Nothing ran: no experiment has the selected methods and data.", file=sys.stderr)
        return 1
    print(f"{environment()}\nWrote {folder} in {time.monotonic() - started:.0f} s.")
    if options.docs and run.skipped:
        print("The docs were left as they are, because data was skipped.", file=sys.stderr)
        return 1
    for name, report in reports.items() if options.docs else ():
        figures = [folder / f"{name}.png"] if report.figure else []
        update_page(DOCS / EXPERIMENTS[name].page, {name: _body(name, report, "images/")}, figures)
        update_page(DOCS / "speed.md", {"environment": environment()})
    return 0


def _body(name: str, report: Report, figure_folder: str) -> str:
    link = f"\n\n![{EXPERIMENTS[name].title}]({figure_folder}{name}.png)"
    return report.text + link if report.figure else report.text


def _write(name: str, report: Report, run: Run, folder: Path) -> str:
    """Write one experiment's Markdown, CSV and PNG, and return the Markdown's main part."""
    folder.mkdir(parents=True, exist_ok=True)
    label = f"{QUICK_LABEL}\n\n" if run.quick else ""
    text = f"## {EXPERIMENTS[name].title}\n\n{label}{_body(name, report, '')}\n"
    (folder / f"{name}.md").write_text(f"{text}\n{environment()}\n", encoding="utf-8")
    write_csv(folder / f"{name}.csv", report.rows)
    if report.figure:
        if run.quick:
            report.figure.suptitle("Quick run")
        report.figure.savefig(folder / f"{name}.png", dpi=110)
    return text


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="scripts/reproduce",
        description="Reproduce the paper's tables and figures, or compare methods on real data. "
        "Finished fits are kept, so an interrupted run resumes.",
    )
    add = parser.add_argument
    methods = list(
        dict.fromkeys(
            [*(method.key for method in METHODS), *comparison.LABELS, *filling.LABELS, "pyttb"]
        )
    )
    data_sets = [
        *TABLE1_TENSORS,
        *PICTURES,
        "hangzhou",
        "alog",
        "douban",
        "davis",
        *kinds.KINDS,
        *cp.TENSORS,
    ]
    data_sets += dict.fromkeys(protocol.name for protocol in [*PROTOCOLS, *MIXED])
    others = [*survey.PUBLISHED, *(task[1] for task in measurements.TASKS)]
    data_sets += [name for name in dict.fromkeys(others) if name not in data_sets]
    names = ", ".join(EXPERIMENTS)
    add("experiments", nargs="*", help=f"any of {names} (default: the paper's)")
    add(
        "--method",
        action="append",
        default=[],
        help=f"only this of {', '.join(methods)}; may repeat",
    )
    add("--own", action="append", default=[], metavar="FILE.py:FUNCTION", help="add your method")
    add("--data", action="append", default=[], choices=data_sets, help="only this; may repeat")
    add("--runs", type=int, help=f"draws of each Table I case (default: {Run.runs})")
    add("--quick", action="store_true", help="one run, fewer cases and small pictures")
    add("--image", type=Path, help=f"your own picture, shrunk to {SIDE} pixels a side at most")
    add("--output", type=Path, default=Path("results"), help="folder (default: results)")
    add("--docs", action="store_true", help="also rewrite the tables and figures under docs/")
    options = parser.parse_args(argv)
    if unknown := [name for name in options.experiments if name not in EXPERIMENTS]:
        parser.error(f"there is no experiment {unknown[0]!r}: choose from {names}")
    if options.runs is not None and options.runs < 1:
        parser.error("--runs must be at least 1")
    narrowing = ("quick", "runs", "method", "data", "image", "own")
    if options.docs and (given := [name for name in narrowing if getattr(options, name)]):
        parser.error(f"--docs publishes only full runs: leave out --{given[0]}")
    try:
        options.own = [own_method(place) for place in options.own]
    except ValueError as error:
        parser.error(str(error))
    for method in options.own:
        if method.key in methods:
            parser.error(f"there is already a method {method.key!r}: rename your function")
        methods.append(method.key)
    if unknown := [key for key in options.method if key not in methods]:
        parser.error(f"there is no method {unknown[0]!r}: choose from {', '.join(methods)}")
    try:
        if options.image:
            data.picture(options.image)
        options.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"{error}: --image takes a picture file, and --output a writable folder")
    return options
