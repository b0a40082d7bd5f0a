"""``irtd decompose``."""

import argparse

import irtd_jax as irtd
from irtd_jax.cli.job import Job
from irtd_jax.cli.settings import named_modes, samples_mode
from irtd_jax.files.saved import Saved, check_fit_name, write_saved


def run(arguments: argparse.Namespace) -> None:
    """Read, fit, save and summarise."""
    check_fit_name(arguments.output)
    # The components of these methods are the fit itself.
    if arguments.method in ("cp", "parafac2") and arguments.components not in (None, "auto"):
        arguments.rank = arguments.rank or (arguments.components,)
    if arguments.method == "parafac2":
        from irtd_jax.cli import parafac2

        return parafac2.decompose(arguments)
    if arguments.method == "cp":
        arguments.components = arguments.components or "auto"
    if (arguments.nonnegative or arguments.nonnegative_modes) and not arguments.components:
        raise ValueError(
            "--nonnegative applies to components: give --components N or auto too, "
            "or --nonnegative-factors all for a non-negative fit"
        )
    job = Job(arguments)
    job.check_outputs([arguments.output])
    source, nonnegative = job.source, arguments.nonnegative
    if arguments.nonnegative_modes:
        names = [axis.name for axis in source.axes]
        nonnegative = named_modes("--nonnegative-modes", arguments.nonnegative_modes, names)
    samples = samples_mode(arguments.samples or "0", [axis.name for axis in source.axes]) or 0
    with job.checkpointed() as settings:
        fit = irtd.decompose(job.data, job.mask, **settings)
        saved = Saved(fit, source.axes, source.index_base, samples=samples)
        write_saved(arguments.output, saved)  # before the components, which may be refused
    facts, components = job.facts(fit), None
    if arguments.components:
        count = None if arguments.components == "auto" else arguments.components
        components = fit.components(count, nonnegative)
        write_saved(arguments.output, saved._replace(components=components))
        facts["component_weights"] = components[0].tolist()
        facts["component_explained_variance"] = components.explained_variance.tolist()
    job.report_fit(fit, components, samples)
    job.finish(facts, [arguments.output])
