"""The figures that Yang, Fang, Li and Zeng print, for comparison only."""

from collections.abc import Mapping, Sequence

from experiments.harness.methods import Method

# An error up to this many times the printed one counts as reproduced.
TOLERANCE = 1.25

TABLE2_MISSING = (0.5, 0.8, 0.9)

# Table I's columns are in the order of cases.TABLE1_CASES.
TABLE1_ERROR = {
    "lrti": (0.0676, 0.1384, 0.0723, 0.1425, 0.0603, 0.0955, 0.1068, 0.1119),
    "halrtc": (0.3141, 0.6757, 0.2746, 0.4786, 0.2513, 0.2840, 0.2459, 0.2639),
    "wtucker": (0.1623, 0.3747, 0.1049, 0.1949, 0.1310, 0.2544, 0.0895, 0.1625),
    "paper": (0.0660, 0.1157, 0.0500, 0.0857, 0.0580, 0.0880, 0.0809, 0.0862),
}
TABLE1_RANK = {
    "lrti": ("6", "6", "7", "7", "3", "3", "7", "6"),
    "paper": ("6,6,6", "6,6,6", "3,4,5", "3,4,5", "3,3,3", "3,3,3", "4,5,3", "4,6,4"),
}
TABLE1_RANK_STD = {
    "lrti": ("0", "0", "0.32", "0.48", "0.53", "0", "1.75", "0.52"),
    "paper": ("0,0,0",) * 7 + ("0,0.48,0.52",),
}
TABLE1_SECONDS = {
    "lrti": (4.0, 1.6, 22.1, 19.6, 10.6, 9.3, 43.9, 32.8),
    "halrtc": (10.4, 6.8, 8.2, 11.6, 59.4, 63.6, 20.8, 24.0),
    "wtucker": (88.6, 202.1, 51.4, 86.9, 42.1, 64.0, 33.2, 66.2),
    "paper": (20.8, 39.0, 32.3, 51.8, 30.6, 121.7, 46.0, 157.5),
}
TABLE2_MSE = {
    "lrti": (0.0023, 0.0046, 0.0098),
    "halrtc": (0.0019, 0.0066, 0.0134),
    "wtucker": (0.0032, 0.0751, 0.2187),
    "paper": (0.0015, 0.0046, 0.0082),
}


def beside(
    method: Method,
    errors: Sequence[float],
    table: Mapping[str, Sequence[float]],
    columns: Sequence[int],
) -> list[list[str]]:
    """Rows that set ``errors`` beside the printed ``columns``, or IRTD's for a new method."""
    rows = [[method.label, "measured", *(f"{error:#.3g}" for error in errors)]]
    figures = [table.get(method.key, table["paper"])[column] for column in columns]
    ratios = [error / figure for error, figure in zip(errors, figures, strict=True)]
    marked = [f"{ratio:.2f}" if ratio <= TOLERANCE else f"**{ratio:.2f}**" for ratio in ratios]
    if method.key not in table:
        return [*rows, ["", "ratio to printed IRTD", *marked]]
    return [
        *rows,
        ["", "printed", *(f"{figure:.4f}" for figure in figures)],
        ["", "ratio", *marked],
    ]
