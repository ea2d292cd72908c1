"""Replays a folder of scans."""

import glob
import importlib.util
import time
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from mrdnode.core import MrdnodeError, Text
from mrdnode.core.errors import describe
from mrdnode.core.limits import Limits
from mrdnode.formats.sources import READERS
from mrdnode.node import jobs
from mrdnode.node.catalogue import Catalogue
from mrdnode.node.cluster import open_cluster
from mrdnode.node.inputs.options import Inputs
from mrdnode.node.pipeline import Pipeline
from mrdnode.node.terminal import progress, say
from mrdnode.toolbox.threads import core_count

_RAW_ENDINGS = tuple(ending for reader in READERS for ending in reader.endings)


@dataclass(frozen=True)
class Recipe:
    """How to replay any one file, in a form that can go to another process."""

    chain: str | None
    settings: Mapping[str, Any]
    inputs: Inputs
    gadget_folders: Sequence[Path]
    format: str
    folder: Path  # from which the chain counts
    limits: Limits


class Task(NamedTuple):
    raw: Path
    output: Path


def replay_study(
    folder: Path, outputs: Path, recipe: Recipe, force: bool, processes: int | None, scheduler: str | None
) -> bool:
    """Whether every file has its output. One that exists is whole, so its file is not done again."""
    started_s, tasks = time.monotonic(), _tasks(folder.resolve(), outputs.resolve(), recipe.format)
    due, failed, done = [task for task in tasks if force or not task.output.exists()], [], 0
    with progress(f"Replaying {len(due)} files", lambda: done / max(len(due), 1)):
        for done, (index, outcome) in enumerate(_outcomes(due, recipe, processes, scheduler), 1):
            name = due[index].raw.relative_to(folder.resolve())
            if isinstance(outcome, BaseException):
                failed.append(f"{name}: {describe(outcome)}")
                say(Text(f"[{done}/{len(due)}] {name} failed"))
            else:
                say(Text(f"[{done}/{len(due)}] {name}: {outcome[0]} image{'s' * (outcome[0] != 1)}"))
                for warning in outcome[1]:
                    say(Text(f"{name}: {warning}", "warning"))
    for line in sorted(failed):
        say(Text(line, "error"))
    print(
        f"{len(due) - len(failed)} done, {len(tasks) - len(due)} done before, {len(failed)} failed, "
        f"in {time.monotonic() - started_s:.0f} s"
    )
    return not failed


def _tasks(folder: Path, outputs: Path, kind: str) -> list[Task]:
    if outputs == folder or outputs.is_file():
        raise MrdnodeError(f"the output of a folder is another folder, not {outputs}")
    inside = outputs.is_relative_to(folder)
    raws = [
        path
        for path in sorted(folder.rglob("[!.]*"))
        if path.name.lower().removesuffix(".gz").endswith(_RAW_ENDINGS)
        and path.is_file()
        and not (inside and path.is_relative_to(outputs))
    ]
    if not raws:
        raise MrdnodeError(f"{folder} has no file that ends in {', '.join(_RAW_ENDINGS)}")
    stems = [raw.with_name(raw.name.removesuffix(".gz")).with_suffix("") for raw in raws]
    counts, ending = Counter(stems), {"dicom": "dcm"}.get(kind, kind)
    tasks = [
        Task(raw, outputs / f"{(raw if counts[stem] > 1 else stem).relative_to(folder)}.{ending}")
        for raw, stem in zip(raws, stems, strict=True)
    ]
    if clashes := {task.output for task in tasks} & set(raws):
        raise MrdnodeError(f"{min(clashes)} would be both an input and an output; name another folder")
    return tasks


def _outcomes(
    tasks: Sequence[Task], recipe: Recipe, processes: int | None, scheduler: str | None
) -> Iterator[tuple[int, Any]]:
    count = min(processes or core_count(), len(tasks))
    if count > 1 and not (processes or scheduler or importlib.util.find_spec("distributed")):
        say(Text("files are replayed one at a time; pip install 'mrdnode[cluster]' runs them side by side"))
        count = 1
    if tasks and (scheduler or count > 1):
        if not scheduler:  # The processes share this machine.
            recipe = replace(recipe, limits=replace(recipe.limits, memory_bytes=recipe.limits.memory_bytes // count))
        with open_cluster(scheduler, count) as cluster:
            yield from cluster.completed(partial(_replay, recipe), tasks)
        return
    for index, task in enumerate(tasks):
        try:
            yield index, _replay(recipe, task)
        except Exception as error:
            yield index, error


def _replay(recipe: Recipe, task: Task) -> tuple[int, list[str]]:
    """The number of images, and the warnings."""
    for leftover in task.output.parent.glob(f".{glob.escape(task.output.stem[:64])}-????????.partial.*"):
        leftover.unlink(missing_ok=True)  # of a worker that was killed
    catalogue, texts = Catalogue(recipe.gadget_folders), list[Text]()
    with recipe.inputs.open(task.raw) as source:
        named = recipe.chain and Pipeline.named(recipe.chain, catalogue, recipe.settings, recipe.folder)
        pipeline = named or Pipeline.asked_for(source, catalogue, recipe.settings)
        output = jobs.Output(str(task.output), recipe.format, force=True)
        images = jobs.replay(source, pipeline, output, recipe.inputs.as_flags, texts.append, limits=recipe.limits)
    return images, [text.text for text in texts if text.level != "info"]
