"""``irtd decompose``."""

import argparse

import irtd_jax as irtd
from irtd_jax.cli.job import Job
from irtd_jax.files.saved import Saved, check_fit_name, write_saved


def run(arguments: argparse.Namespace) -> None:
    """Read, fit, save and summarise."""
    check_fit_name(arguments.output)
    if arguments.nonnegative and not arguments.components:
        raise ValueError("--nonnegative applies to components: give --components N or auto too")
    job = Job(arguments)
    job.check_outputs([arguments.output])
    source = job.source
    with job.checkpointed() as settings:
        fit = irtd.decompose(source.data, job.mask, **settings)
        saved = Saved(fit, source.axes, source.index_base)
        write_saved(arguments.output, saved)  # before the components, which may be refused
    facts, components = job.facts(fit), None
    if arguments.components:
        count = None if arguments.components == "auto" else arguments.components
        components = fit.components(count, arguments.nonnegative)
        write_saved(arguments.output, saved, components)
        facts["component_weights"] = components[0].tolist()
    job.report_fit(fit, components)
    job.finish(facts, [arguments.output])
