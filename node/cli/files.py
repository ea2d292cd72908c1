"""The commands that turn one file into another."""

from pathlib import Path
from typing import Annotated

import typer

from mrdnode.node.cli.options import (
    Calibration,
    Folders,
    Force,
    Format,
    Group,
    Header,
    Input,
    Noise,
    Only,
    Out,
    Partial,
    Set,
    Trajectory,
    Without,
    check_format,
    parsed_settings,
)


def recon(
    source: Input,
    output: Out,
    chain: Annotated[
        str | None,
        typer.Option(
            "-c", "--chain", metavar="CHAIN", help="A stock chain or a file.  [default: auto, or a recording's own]"
        ),
    ] = None,
    settings: Set = None,
    chosen_format: Format = None,
    group: Group = None,
    partial: Partial = False,
    noise: Noise = None,
    calibration: Calibration = None,
    header: Header = None,
    trajectory: Trajectory = None,
    only: Only = None,
    without: Without = None,
    folders: Folders = None,
    force: Force = False,
) -> None:
    """Reconstruct a raw file."""
    from mrdnode.node import jobs
    from mrdnode.node.catalogue import Catalogue
    from mrdnode.node.inputs import Inputs
    from mrdnode.node.pipeline import Pipeline
    from mrdnode.node.terminal import progress

    check_format(output, chosen_format)
    inputs = Inputs(group, partial, noise, calibration, parsed_settings(header), trajectory, only or (), without or ())
    catalogue, changes = Catalogue(folders or ()), parsed_settings(settings)
    pipeline = None if chain is None else Pipeline.named(chain, catalogue, changes, Path())
    destination = jobs.Output(output, chosen_format, force)
    destination.refuse_to_replace(source, *inputs.files)
    with inputs.open(source) as opened, progress("Reconstructing", opened.fraction_read):
        images = jobs.replay(
            opened, pipeline or Pipeline.asked_for(opened, catalogue, changes), destination, inputs.as_flags
        )
    destination.report(images, "image")


def convert(
    source: Input,
    output: Out,
    anonymize: Annotated[bool, typer.Option("--anonymize", help="Strip patient and site details.")] = False,
    repair: Annotated[bool, typer.Option("--repair", help="Mend what breaks the standard, and list it.")] = False,
    chosen_format: Format = None,
    group: Group = None,
    partial: Partial = False,
    noise: Noise = None,
    calibration: Calibration = None,
    header: Header = None,
    trajectory: Trajectory = None,
    only: Only = None,
    without: Without = None,
    force: Force = False,
) -> None:
    """Copy raw data or images to another format."""
    from mrdnode.node import jobs
    from mrdnode.node.inputs import Inputs
    from mrdnode.node.terminal import progress

    check_format(output, chosen_format)
    inputs = Inputs(group, partial, noise, calibration, parsed_settings(header), trajectory, only or (), without or ())
    destination = jobs.Output(output, chosen_format, force)
    destination.refuse_to_replace(source, *inputs.files)
    with inputs.open(source) as opened, progress("Converting", opened.fraction_read):
        (jobs.repair if repair else jobs.convert)(opened, destination, anonymize)
