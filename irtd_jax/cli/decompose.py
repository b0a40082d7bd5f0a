"""``irtd decompose``."""

import argparse

import irtd_jax as irtd
from irtd_jax.cli.job import Job
from irtd_jax.files.saved import Saved, check_fit_name, write_saved


def run(arguments: argparse.Namespace) -> None:
    """Read, fit, save and summarise."""
    check_fit_name(arguments.output)
    job = Job(arguments)
    job.check_outputs([arguments.output])
    source = job.source
    with job.checkpointed() as settings:
        fit = irtd.decompose(source.data, job.mask, **settings)
        write_saved(arguments.output, Saved(fit, source.axes, source.index_base))
    job.report_fit(fit)
    job.finish(job.facts(fit), [arguments.output])
