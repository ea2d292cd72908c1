"""The commands that turn one file into another."""

import sys
from contextlib import ExitStack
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
    Memory,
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
from mrdnode.node.memory import capped, importing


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
    demodulate: Annotated[
        bool, typer.Option("--demodulate", help="Remove the shift of `position` that the scanner left in the samples.")
    ] = False,
    only: Only = None,
    without: Without = None,
    folders: Folders = None,
    force: Force = False,
    processes: Annotated[
        int | None,
        typer.Option("--jobs", min=1, help="Local processes for a folder, or for a chain's per_slice and the like."),
    ] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler, in their place.")] = None,
    memory_gb: Memory = None,
) -> None:
    """Reconstruct a raw file, or every one in a folder."""
    with importing():
        from mrdnode.core.farming import in_turn
        from mrdnode.core.limits import Limits
        from mrdnode.formats.sinks import format_by_ending, format_of
        from mrdnode.node import jobs
        from mrdnode.node.catalogue import Catalogue
        from mrdnode.node.cluster import open_cluster
        from mrdnode.node.inputs.options import Inputs
        from mrdnode.node.inputs.trajectories import parse_trajectory
        from mrdnode.node.pipeline import Pipeline
        from mrdnode.node.study import Recipe, replay_study
        from mrdnode.node.terminal import progress

    if Path(source).is_dir() and not chosen_format:
        if format_by_ending(output):
            raise typer.BadParameter("a folder's output is a folder; name the format with --format", param_hint="-o")
        chosen_format = "h5"
    check_format(output, chosen_format)
    noise, calibration = (path and path.absolute() for path in (noise, calibration))
    k_space = parse_trajectory(trajectory)
    inputs = Inputs(group, partial, noise, calibration, parsed_settings(header), k_space, only or (), without or ())
    catalogue, changes = Catalogue(folders or ()), parsed_settings(settings)
    changes |= {"route.demodulate": True} if demodulate else {}
    limits = Limits.stated(memory_gb)
    with importing():
        pipeline = None if chain is None else Pipeline.named(chain, catalogue, changes, Path())
    if Path(source).is_dir():
        plug_ins = [folder.absolute() for folder in folders or ()]
        recipe = Recipe(chain, changes, inputs, plug_ins, format_of(output, chosen_format), Path.cwd(), limits)
        raise typer.Exit(0 if replay_study(Path(source), Path(output), recipe, force, processes, scheduler) else 1)
    destination = jobs.Output(output, chosen_format, force)
    destination.refuse_to_replace(source, *inputs.files)
    with ExitStack() as stack:
        opened = stack.enter_context(inputs.open(source))
        pipeline = pipeline or Pipeline.asked_for(opened, catalogue, changes)
        shared = pipeline.can_spread and (scheduler or (processes or 1) > 1)
        if (scheduler or processes) and not pipeline.can_spread:
            print(
                "the chain has no per_slice, per_phase or per_repetition, so it runs in this process", file=sys.stderr
            )
        farm = stack.enter_context(open_cluster(scheduler, processes or 1)).farm() if shared else in_turn
        if memory_gb:
            stack.enter_context(capped(limits.memory_bytes))
        stack.enter_context(progress("Reconstructing", opened.fraction_read))
        images = jobs.replay(opened, pipeline, destination, inputs.as_flags, farm=farm, limits=limits)
    destination.report(images, "image")


def convert(
    source: Input,
    output: Out,
    anonymize: Annotated[bool, typer.Option("--anonymize", help="Keep only what is known to be harmless.")] = False,
    keep: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="With --anonymize: keep this too. * is any text.")
    ] = None,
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
    if keep and not anonymize:
        raise typer.BadParameter("it adds to what --anonymize keeps", param_hint="--keep")
    from mrdnode.formats.mrd.anonymous import Anonymizer
    from mrdnode.node import jobs
    from mrdnode.node.inputs.options import Inputs
    from mrdnode.node.inputs.trajectories import parse_trajectory
    from mrdnode.node.terminal import progress

    check_format(output, chosen_format)
    k_space = parse_trajectory(trajectory)
    inputs = Inputs(group, partial, noise, calibration, parsed_settings(header), k_space, only or (), without or ())
    destination = jobs.Output(output, chosen_format, force)
    destination.refuse_to_replace(source, *inputs.files)
    with inputs.open(source) as opened, progress("Converting", opened.fraction_read):
        (jobs.repair if repair else jobs.convert)(opened, destination, Anonymizer(keep or ()) if anonymize else None)
