"""The commands. Each imports what it needs when it runs, to keep a node light."""

import click

from onehop.cli import deployment, doctor, models, peek, rejoin, run, services


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="onehop", message="onehop %(version)s")
def onehop() -> None:
    """Learn the pooled model over a network, with no central server.

    Exit status: 0 done, 2 bad input or settings, 3 did not converge or lost a node.
    """


for command in (
    run.demo,
    run.run,
    run.check,
    run.init,
    peek.peek,
    services.coordinator,
    services.node,
    services.join,
    services.status,
    services.watch,
    rejoin.rejoin,
    models.predict,
    models.score,
    models.report,
    models.analyze,
    deployment.keys,
    deployment.invite,
    doctor.doctor,
    deployment.compose,
):
    onehop.add_command(command)
