"""From a chain's name and a source to images. Replay, the server and the Python API all come through here."""

from collections.abc import Generator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from mrdnode.core import ChainError, Image, Scan, Text
from mrdnode.core.chain import BRANCHES, CHAINS, Chain, load_chain, step_names
from mrdnode.core.documents import Document
from mrdnode.core.errors import unknown
from mrdnode.core.runner import run_chain
from mrdnode.formats.sources import Source
from mrdnode.node.auto import Preview, choose_branch, choose_chain
from mrdnode.node.catalogue import Catalogue

AUTO = "auto"


@dataclass(frozen=True)
class Pipeline:
    """A checked chain; or several, among which the scan's header and first readouts will decide."""

    name: str
    chains: Mapping[str, Chain]  # by name for `auto`, and else by branch
    settings: Mapping[str, Any]

    @classmethod
    def named(
        cls, name: str, catalogue: Catalogue, settings: Mapping[str, Any] | None = None, folder: Path | None = None
    ) -> Self:
        """A stock chain; or, where a `folder` is given to look in, a chain file."""
        if name == AUTO:
            options = {name: (CHAINS.stock(name), BRANCHES[0]) for name in CHAINS.stock(AUTO).value["choose"]}
            return cls._loaded(AUTO, options, catalogue, settings or {}, None)
        path = CHAINS.file(name, folder)
        return cls.from_document(CHAINS.open(name, folder), catalogue, settings, path and path.parent)

    @classmethod
    def from_document(
        cls,
        document: Document,
        catalogue: Catalogue,
        settings: Mapping[str, Any] | None = None,
        folder: Path | None = None,
    ) -> Self:
        options = {branch: (document, branch) for branch in BRANCHES}
        pipeline = cls._loaded(Path(document.name).stem, options, catalogue, settings or {}, folder)
        first, second = ([step.where for step in chain.steps] for chain in pipeline.chains.values())
        return pipeline if first != second else replace(pipeline, chains={BRANCHES[0]: pipeline.chains[BRANCHES[0]]})

    @classmethod
    def _loaded(
        cls,
        name: str,
        options: Mapping[str, tuple[Document, str]],
        catalogue: Catalogue,
        settings: Mapping[str, Any],
        folder: Path | None,
    ) -> Self:
        """Each setting goes to the options that have its step."""
        steps = {key: step_names(document, catalogue, folder, branch) for key, (document, branch) in options.items()}
        known = set().union(*steps.values())
        for key in settings:
            if "." in key and _step(key) not in known:
                raise ChainError(f"--set {key}: {unknown('step', _step(key), known)}")
        chains = {}
        for option, (document, branch) in options.items():
            own = {key: value for key, value in settings.items() if _step(key) in steps[option] or "." not in key}
            chains[option] = load_chain(document, catalogue, own, folder, branch)
        return cls(name, chains, settings)

    @property
    def automatic(self) -> bool:
        return not set(self.chains) <= set(BRANCHES)

    def _run(self, source: Source, header: Any) -> Generator[Image | Text, None, None]:
        preview = Preview(source.messages)
        remarks: list[Text] = []
        chain = next(iter(self.chains.values()))
        scan = Scan(header, lambda level, text: remarks.append(Text(text, level)))
        if len(self.chains) > 1 and (choice := (choose_chain if self.automatic else choose_branch)(scan, preview)):
            chain = self.chains[choice.chain]
            chosen = f"auto chose '{chain.name}'" if self.automatic else f"{self.name} took its '{choice.chain}' branch"
            yield Text(f"{chosen}: {choice.reason}")
            for key in self.settings:
                if _step(key) not in {step.name for step in chain.steps}:
                    raise ChainError(f"--set {key}: {chosen}, which has no step '{_step(key)}'")
        yield from remarks
        yield from run_chain(chain, header, preview, live=source.live)

    def start(self, source: Source) -> tuple[Any, Generator[Image | Text, None, None]]:
        """The repaired header, and the results with the header's warning first."""
        header, warning = source.header()

        def results() -> Generator[Image | Text, None, None]:
            if warning:
                yield Text(warning, "warning")
            yield from self._run(source, header)

        return header, results()


def _step(setting: str) -> str:
    return setting.partition(".")[0]
