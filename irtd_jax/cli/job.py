"""What the commands that fit share: the input, the checks, the checkpoint, the summary."""

import argparse
import contextlib
import math
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import irtd_jax as irtd
from irtd_jax.cli import companions, output, settings, summary
from irtd_jax.cli.arguments import FILE_FLAGS, given
from irtd_jax.cli.checkpoint import Checkpoint
from irtd_jax.cli.side_information import side_files
from irtd_jax.files import writing
from irtd_jax.files.atomic import check_folder_writable, check_writable
from irtd_jax.files.listed import count_distinct
from irtd_jax.files.reading import naming, open_source
from irtd_jax.files.source import Axis, Filling, Options, unnamed_axes
from irtd_jax.files.times import spans

if TYPE_CHECKING:
    from irtd_jax.plotting.labels import Scale


class Job:
    """A command's data and settings, read and checked."""

    def __init__(self, arguments: argparse.Namespace, filling: Filling | None = None) -> None:
        self.arguments, self._started = arguments, time.monotonic()
        self._fills = filling is not None
        self.input: Path = arguments.input[0]
        several = len(arguments.input) > 1
        target: Path = arguments.output
        folder = filling and (several or self.input.is_dir()) and not target.is_file()
        folder = folder or arguments.command == "survey"
        (check_folder_writable if folder else check_writable)(target)
        if arguments.report:
            output.check_figure_name(arguments.report)
        options = Options(**given(arguments, FILE_FLAGS), filling=filling)
        self.source = source = open_source(arguments.input if several else self.input, options)
        self._files = [path for path, _ in source.parts] or [self.input]
        self._side = [file.path for file in side_files(arguments)]
        self._companions = [arguments.mask, arguments.weights, *self._side]
        if arguments.weights and arguments.weights.is_dir():
            self._companions += arguments.weights.iterdir()
        self.inputs = [*self._files, *self._companions]
        self.mask = companions.read_mask(arguments, source)
        self.weights = arguments.weights and companions.read_weights(
            arguments.weights, source, options
        )
        factors = settings.factor_settings(arguments, source)
        self.data = settings.with_fill_value(arguments, source, factors)
        if arguments.method.startswith("paper") and isinstance(listed := self.data, irtd.Entries):
            self.data = source.data = settings.as_array(listed, listed.values)
            if self.weights is not None:
                self.weights = settings.as_array(listed, self.weights)
        self._settings = settings.solver_settings(arguments, source, factors)
        self.validated: bool = self._settings["method"].validated
        named = list(source.axes) != unnamed_axes(len(source.axes))
        self.axes = [*map(spans.unstretched, source.axes)]  # as messages and figures name them
        if source.lines is not None:
            self.axes[0] = Axis("line", source.lines.astype(str).tolist())
        self.names = [axis.name for axis in source.axes] if named else None
        self._refuse_infinity()

    def _refuse_infinity(self) -> None:
        """The solver would too, but it cannot say where in the file to look."""
        if not np.isinf(self.source.values).any():
            return
        data = self.observed()
        values = np.asarray(data.values if isinstance(data, irtd.Entries) else data)
        for at in np.argwhere(np.isinf(values))[:1]:
            index = data.indices[at[0]] if isinstance(data, irtd.Entries) else at
            labels = summary.labels_at(index, self.axes, self.source.index_base)
            raise ValueError(
                f"{self.input}: the value at {self.source.infinite or ', '.join(labels)} is "
                f"infinite: correct it, or give --missing {values[tuple(at)]} if it marks a gap"
            )

    def check_outputs(self, targets: Sequence[Path], others: Sequence[Path] = ()) -> None:
        """Refuse, before the fit, to replace an input or to write two things under one name."""
        arguments = self.arguments
        replaces_input = False
        if (
            self.input.is_dir()
            and arguments.output.is_dir()
            and arguments.output.samefile(self.input)
        ):
            targets = self._files  # which may lie in folders of their own
        for target in targets:
            if not (target.exists() and any(map(target.samefile, self._files))):
                output.check_output(target, self._companions)
            elif not arguments.overwrite:
                raise ValueError(f"{target} is the input: choose another name, or give --overwrite")
            else:
                replaces_input = True
        if self._fills:
            with naming(arguments.output):
                writing.check_losses(arguments.output, self.source, self.input, replaces_input)
        for other in others:
            output.check_output(other, self.inputs)
        if arguments.report:
            output.check_output(arguments.report, self.inputs)
            if arguments.report.resolve() in [path.resolve() for path in (*targets, *others)]:
                raise ValueError(
                    f"-o and --report both name {arguments.report}: give each its own file"
                )

    @contextlib.contextmanager
    def announced(self) -> Iterator[dict[str, Any]]:
        """Say how the input was read, and give the solver's keywords to a block that fits. Its
        warnings are put in the file's own terms."""
        for note in self.source.notes:
            output.say(note)
        with warnings.catch_warnings():
            if self.names:
                warnings.showwarning = lambda message, *_, **__: output.say(
                    f"warning: {summary.with_labels(str(message), self.axes)}"
                )
            yield self._settings | {"weights": self.weights}

    @contextlib.contextmanager
    def checkpointed(self) -> Iterator[dict[str, Any]]:
        """`announced`, for a block that fits and writes, and may be taken up again."""
        # Filling also depends on the modes' names and spacing, and on its own flags.
        flags = ("bounds", "ways", "treat", "fill", "fill_categories", "max_gap")
        asked = self._settings | {name: vars(self.arguments).get(name) for name in flags}
        asked["modes"] = [axis.name for axis in self.axes]
        arrays = [self.mask, self.weights, *(axis.positions for axis in self.axes)]
        arrays += [np.fromfile(path, np.uint8) for path in self._side]
        checkpoint = Checkpoint(self.arguments.output, self.data, arrays, asked)
        with self.announced() as keywords:
            checkpoint.resume()
            with checkpoint.guarding():
                yield keywords | {"callback": checkpoint}

    def hidden(self) -> np.ndarray | None:
        """Where the mask, or a weight of zero, sets a value aside."""
        flags = [array == 0 for array in (self.mask, self.weights) if array is not None]
        data = self.data
        if not flags:
            return None
        shape = data.values.shape if isinstance(data, irtd.Entries) else data.shape
        return np.broadcast_to(flags[0] | flags[-1], shape)

    def observed(self) -> np.ndarray | irtd.Entries:
        """The data without the values that are set aside."""
        data, hidden = self.data, self.hidden()
        if hidden is None:
            return data
        if isinstance(data, irtd.Entries):
            return irtd.Entries(data.indices[~hidden], data.values[~hidden], data.shape)
        return np.where(hidden, np.nan, data)

    def facts(self, fit: irtd.Fit | None, outliers: np.ndarray | None = None) -> dict[str, Any]:
        """What the summary says about a fit to this data."""
        if getattr(self.data, "fill_value", None) is not None:  # too many cells to search
            assert fit is not None
            facts, outliers = (
                summary.fit_facts(fit, math.prod(fit.shape)),
                np.zeros((0, len(fit.shape)), int),
            )
            facts |= summary.suspect_facts(
                outliers, fit, self.data, self.axes, self.source.index_base
            )
            return facts | {"suggested_likelihood": None, "times": spans.spans_of(self.source.axes)}
        if outliers is None:
            assert fit is not None
            outliers = np.zeros((0, len(fit.shape)), int)
            if fit.likelihood.has_outliers:
                outliers = fit.outliers(self.data, self.mask, weights=self.weights)
        data = self.observed()
        if isinstance(data, irtd.Entries):
            count = count_distinct(data.indices)
        else:
            count = int(np.count_nonzero(~np.isnan(data)))
        suspects = summary.suspect_facts(outliers, fit, data, self.axes, self.source.index_base)
        facts = summary.fit_facts(fit, count) if fit else summary.data_facts(data.shape, count)
        facts["suggested_likelihood"] = fit and summary.suggested_likelihood(fit, data)
        return facts | suspects | {"times": spans.spans_of(self.source.axes)}

    def scales(self) -> list["Scale"]:
        """The modes, as a figure shows them."""
        from irtd_jax.plotting.labels import Scale

        return [Scale(*axis, axis.positions, self.source.index_base) for axis in self.axes]

    def report_fit(self, fit: irtd.Fit, components: Any = None, samples: int = 0) -> None:
        """Draw the low-rank model, if a report is wanted."""
        if self.arguments.report:
            from irtd_jax.plotting.model import model_figure

            figure = model_figure(
                fit, self.scales(), self.observed(), None, None, components, samples
            )
            output.save_figure(figure, self.arguments.report)

    def _without_place(self) -> str:
        """Which of the missing values a copy of the input has no cell for, and what to do."""
        source = self.source
        if not self._fills or not writing.keeps_layout(self.arguments.output, source, self.input):
            return ""
        covered = sum(math.prod(part.data.shape) for _, part in source.parts)
        beyond = math.prod(source.data.shape) - covered if covered else 0
        reasons = ["the rows that are absent: --rows all adds them"] * source.lacks_rows
        reasons += [f"{beyond:,} values beyond their own file's rows or columns"] * (beyond > 0)
        return "; ".join(reasons)

    def finish(self, facts: dict[str, Any], written: Sequence[Path]) -> None:
        """Print the summary of a fit."""
        lines = summary.fit_lines(facts, self.names)
        lines |= {"not filled": reasons} if (reasons := self._without_place()) else {}
        self.conclude(facts, written, lines, summary.variable_rows(facts))

    def conclude(
        self,
        facts: dict[str, Any],
        written: Sequence[Path],
        lines: dict[str, str],
        rows: list[list[str]],
    ) -> None:
        """`output.conclude`, with the modes' names."""
        facts = facts | {"mode_names": self.names}
        output.conclude(self.arguments, self._started, facts, written, lines, rows)
