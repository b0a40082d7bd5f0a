"""How often a fit is far from the truth with no warning, and how often a good one warns."""

import collections

from experiments.harness.report import Report, markdown_table
from experiments.harness.run import Run
from experiments.problems.random_fits import FAR, GOOD, KINDS, random_problem

COLUMNS = "Problems", "Far off", "Far off, with no warning", "Good", "Good, with a warning"
FIRST_SEED = 2000  # the thresholds of the warnings were chosen on lower ones


def soundness(run: Run) -> Report:
    """Count them over `random_problem`s."""
    seeds = range(FIRST_SEED, FIRST_SEED + (3 if run.quick else 60 * run.runs))
    problems = {seed: random_problem(seed) for seed in seeds}
    counts, missed = collections.Counter[tuple[str, str]](), []
    # Those of one shape in a row, so that they share their traces.
    for seed in sorted(seeds, key=lambda s: (problems[s].arrays[0].shape, problems[s].kind)):
        fits, warnings = (problem := problems[seed]).fitted()
        far, good = (error := problem.error(fits)) > FAR, error < GOOD
        found = True, far, far and not warnings, good, good and bool(warnings)
        counts.update((problem.kind, name) for name, it in zip(COLUMNS, found, strict=True) if it)
        if far and not warnings:
            missed.append(f"{error:.2f} (seed {seed})")
    header, rows = ["Fit", *COLUMNS], [[k, *(counts[k, name] for name in COLUMNS)] for k in KINDS]
    caption = (
        f"Seeds {seeds[0]} to {seeds[-1]}. A fit is far off if its RMSE against the truth is above "
        f"{FAR:g} of the truth's standard deviation, and good if it is below {GOOD:g}."
    )
    if missed:
        caption += f" Those that gave no warning had the errors {', '.join(sorted(missed))}."
    table = [dict(zip(header, row, strict=True)) for row in rows]
    return Report(f"{caption}\n\n{markdown_table(header, rows)}", table)
