"""From a chain's name and a source to images. Replay, the server and the Python API all come through here."""

from collections.abc import Generator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from mrdnode.core import ChainError, Image, Scan, Text
from mrdnode.core.chain import CHAINS, Chain, load_chain, step_names
from mrdnode.core.documents import Document
from mrdnode.core.errors import unknown
from mrdnode.core.runner import run_chain
from mrdnode.formats.sources import Source
from mrdnode.node.auto import CHOOSERS, Preview
from mrdnode.node.catalogue import Catalogue

AUTO = "auto"


@dataclass(frozen=True)
class Pipeline:
    """A checked chain, or the checked chains among which a `chooser` such as `auto` will choose."""

    chains: Mapping[str, Chain]
    settings: Mapping[str, Any]
    chooser: str | None = None

    @classmethod
    def named(
        cls, name: str, catalogue: Catalogue, settings: Mapping[str, Any] | None = None, folder: Path | None = None
    ) -> Self:
        """A stock chain; or, where a `folder` is given to look in, a chain file."""
        if name in CHOOSERS:
            return cls._choosing(name, catalogue, settings or {})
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
        chain = load_chain(document, catalogue, settings, folder)
        return cls({chain.name: chain}, settings or {})

    @classmethod
    def _choosing(cls, chooser: str, catalogue: Catalogue, settings: Mapping[str, Any]) -> Self:
        chains, known = {}, set()
        for name in CHAINS.stock(chooser).value["choose"]:
            document = CHAINS.stock(name)
            steps = step_names(document, catalogue)
            known |= steps
            chains[name] = load_chain(document, catalogue, {k: v for k, v in settings.items() if _step(k) in steps})
        for key in settings:
            if _step(key) not in known:
                raise ChainError(f"--set {key}: {unknown('step', _step(key), known)}")
        return cls(chains, settings, chooser)

    def _run(self, source: Source, header: Any) -> Generator[Image | Text, None, None]:
        preview = Preview(source.messages)
        chain = next(iter(self.chains.values()))
        if self.chooser:
            remarks: list[Text] = []
            choice = CHOOSERS[self.chooser](
                Scan(header, lambda level, text: remarks.append(Text(text, level))), preview
            )
            if choice:
                chain = self.chains[choice[0]]
                yield Text(f"{self.chooser} chose '{chain.name}': {choice[1]}")
                for key in self.settings:
                    if _step(key) not in {step.name for step in chain.steps}:
                        raise ChainError(
                            f"--set {key}: {self.chooser} chose '{chain.name}', which has no step '{_step(key)}'"
                        )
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
