"""How often a fit is far from the truth with no warning, and how often a good one warns."""

import collections

from experiments.harness.report import Report, markdown_table
from experiments.harness.run import Run
from experiments.problems.random_fits import FAR, GOOD, KINDS, random_problem

COLUMNS = "Problems", "Far off", "Far off, with no warning", "Good", "Good, with a warning"


def soundness(run: Run) -> Report:
    """Count them over `random_problem`s."""
    problems = [*map(random_problem, range(3 if run.quick else 60 * run.runs))]
    counts = collections.Counter[tuple[str, str]]()
    # Those of one shape in a row, so that they share their traces.
    for problem in sorted(problems, key=lambda each: (each.arrays[0].shape, each.kind)):
        fits, warnings = problem.fitted()
        far, good = (error := problem.error(fits)) > FAR, error < GOOD
        found = True, far, far and not warnings, good, good and bool(warnings)
        counts.update((problem.kind, name) for name, it in zip(COLUMNS, found, strict=True) if it)
    header, rows = ["Fit", *COLUMNS], [[k, *(counts[k, name] for name in COLUMNS)] for k in KINDS]
    caption = (
        f"Seeds 0 to {len(problems) - 1}. A fit is far off if its RMSE against the truth is above "
        f"{FAR:g} of the truth's standard deviation, and good if it is below {GOOD:g}."
    )
    table = [dict(zip(header, row, strict=True)) for row in rows]
    return Report(f"{caption}\n\n{markdown_table(header, rows)}", table)
