"""From a chain's name and a source to images. Replay, the server and the Python API all come through here."""

from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

from mrdnode.core import Acquisitions, ChainError, Message, Scan, Text
from mrdnode.core.chain import LAST_STEP, Chain
from mrdnode.core.documents import Document, parse_document
from mrdnode.core.errors import unknown
from mrdnode.core.farming import Farm, in_turn
from mrdnode.core.limits import Limits
from mrdnode.core.loader import CHAINS, SCAN_KINDS, load_chain, step_names
from mrdnode.core.preview import Preview
from mrdnode.core.runner import Monitor, run_chain
from mrdnode.core.vendors import vendor_of
from mrdnode.formats.mrd.parameters import read_parameters
from mrdnode.formats.mrd.wire import ConfigText
from mrdnode.formats.source import Source
from mrdnode.node import compatibility
from mrdnode.node.auto import choose_chain, choose_kind
from mrdnode.node.catalogue import Catalogue

AUTO, _OPENRECON = "auto", "openrecon"
_JSON_KEYS = ("parameters", "config", "customconfig")


class Run(NamedTuple):
    header: Any  # repaired
    results: Generator[Message, None, None]
    chain: Chain | None

    def recipe(self, flags: str) -> str:
        """The chain as YAML, with the flags that the input was read with, for the record."""
        return f"# read with {' '.join(flags.split())}\n" * bool(flags) + (self.chain.as_yaml() if self.chain else "")


@dataclass(frozen=True)
class Pipeline:
    """A checked chain; or several, among which the scan's header and first readouts will decide."""

    name: str
    chains: Mapping[str, Chain]  # by name for `auto`, and else by kind of scan
    # By the same keys: the steps that the settings or `until` name, and that the chain lacks.
    lacking: Mapping[str, Mapping[str, str]]
    warnings: Sequence[str] = ()  # of a config that has no chain

    @classmethod
    def named(
        cls,
        name: str,
        catalogue: Catalogue,
        settings: Mapping[str, Any] | None = None,
        folder: Path | None = None,
        until: str | None = None,
    ) -> Self:
        """A stock chain, or one of Gadgetron's or FIRE's names; or, where a `folder` is given to look in, a file.

        Without a folder the request is a client's, and nothing in it may name a file.
        """
        trusted = folder is not None
        if name in (AUTO, _OPENRECON):
            options = {name: (CHAINS.stock(name), SCAN_KINDS[0]) for name in CHAINS.stock(AUTO).value["choose"]}
            return cls._loaded(AUTO, options, catalogue, settings or {}, None, trusted, until)
        path = CHAINS.file(name, folder)
        if path and path.suffix.lower() == ".xml":
            document = compatibility.from_xml(path.read_bytes(), name, catalogue)
        elif not path and (name in compatibility.names() or compatibility.why_refused(name)):
            document = compatibility.named(name, catalogue)
        elif not path and name not in CHAINS:
            raise ChainError(unknown("chain", name, [*CHAINS.names(), *compatibility.names()]))
        else:
            document = CHAINS.open(name, folder)
        return cls.from_document(document, catalogue, settings, path and path.parent, trusted, until)

    @classmethod
    def asked_for(
        cls, source: Source, catalogue: Catalogue, settings: Mapping[str, Any] | None = None, until: str | None = None
    ) -> Self:
        """The chain that a stream's config and parameters ask for, or else `auto`."""
        if not (source.config or source.parameters):
            return cls.named(AUTO, catalogue, settings, Path(), until)
        name, given = _read_parameters(source)
        settings = {**given, **(settings or {})}
        if name or not isinstance(source.config, ConfigText):
            return cls.named(name or AUTO, catalogue, settings, until=until)
        text = source.config.text.lstrip("\ufeff \r\n\t")
        document = (
            compatibility.from_xml(text.encode(), "config", catalogue)
            if text.startswith("<")
            else parse_document(source.config.text, "config")
        )
        return cls.from_document(document, catalogue, settings, None, False, until)

    @classmethod
    def from_document(
        cls,
        document: Document,
        catalogue: Catalogue,
        settings: Mapping[str, Any] | None = None,
        folder: Path | None = None,
        trusted: bool = True,
        until: str | None = None,
    ) -> Self:
        if isinstance(document, compatibility.WithoutImages):
            return cls(document.name, {}, {}, document.value["warnings"])
        options = {kind: (document, kind) for kind in SCAN_KINDS}
        pipeline = cls._loaded(Path(document.name).stem, options, catalogue, settings or {}, folder, trusted, until)
        first, second = ([(step.name, step.where) for step in chain.steps] for chain in pipeline.chains.values())
        return (
            pipeline if first != second else replace(pipeline, chains={SCAN_KINDS[0]: pipeline.chains[SCAN_KINDS[0]]})
        )

    @classmethod
    def _loaded(
        cls,
        name: str,
        options: Mapping[str, tuple[Document, str]],
        catalogue: Catalogue,
        settings: Mapping[str, Any],
        folder: Path | None,
        trusted: bool,
        until: str | None,
    ) -> Self:
        """Each setting goes to the options that have its step, and so does `until`."""
        steps = {key: step_names(document, catalogue, folder, kind) for key, (document, kind) in options.items()}
        known = set().union(*steps.values())
        named = {f"--set {key}": _step(key) for key in settings if "." in key}
        named |= {"until": until.rpartition(".")[2]} if until and until != LAST_STEP else {}
        for where, step in named.items():
            if step not in known:
                raise ChainError(f"{where}: {unknown('step', step, known)}")
        lacking = {key: {where: step for where, step in named.items() if step not in steps[key]} for key in options}
        chains = {}
        for option, (document, kind) in options.items():
            own = {key: value for key, value in settings.items() if _step(key) in steps[option] or "." not in key}
            end = None if "until" in lacking[option] else until
            chains[option] = load_chain(document, catalogue, own, folder, kind, trusted, end)
        return cls(name, chains, lacking)

    @property
    def automatic(self) -> bool:
        return not set(self.chains) <= set(SCAN_KINDS)

    @property
    def can_spread(self) -> bool:
        """Whether a cluster is worth opening. Under `auto` it is not: few of its scans would use one."""
        steps = [step for chain in self.chains.values() for step in chain.steps]
        return any(step.group or (step.gadget.spreads and not self.automatic) for step in steps)

    def _chosen(self, header: Any, preview: Preview, remarks: list[Text]) -> Chain:
        scan, place = Scan(header, lambda level, text: remarks.append(Text(text, level))), len(remarks)
        if len(self.chains) == 1 or not (choice := (choose_chain if self.automatic else choose_kind)(scan, preview)):
            return next(iter(self.chains.values()))
        chain = self.chains[choice.chain]
        chosen = f"auto chose '{chain.name}'" if self.automatic else f"{self.name} took its '{choice.chain}' steps"
        remarks.insert(place, Text(f"{chosen}: {choice.reason}"))
        for where, step in self.lacking[choice.chain].items():
            raise ChainError(f"{where}: {chosen}, which has no step '{step}'")
        return chain

    def start(
        self, source: Source, monitor: Monitor | None = None, farm: Farm = in_turn, limits: Limits | None = None
    ) -> Run:
        header, warning = source.header()
        preview = Preview(source.messages, vendor_of(header))
        remarks = [Text(warning, "warning")] if warning else []
        chain = self._chosen(header, preview, remarks) if self.chains else None

        def results() -> Generator[Message, None, None]:
            yield from remarks
            if chain:
                yield from (Text(text, "warning") for text in chain.warnings)
                yield from run_chain(
                    chain,
                    header,
                    preview,
                    live=source.live,
                    xml=source.xml or b"",
                    monitor=monitor,
                    farm=farm,
                    limits=limits,
                )
            else:
                yield from (Text(text, "warning") for text in self.warnings)
                count = sum(len(item) for item in preview if isinstance(item, Acquisitions))
                yield Text(f"the config makes no images; {count} readouts were read")
            yield from source.remarks

        return Run(header, results(), chain)


def _step(setting: str) -> str:
    return setting.partition(".")[0]


def _read_parameters(source: Source) -> tuple[str, dict[str, Any]]:
    """From FIRE's JSON: the chain, and the settings that are its module's or are named STEP.KEY or STEP__KEY."""
    whole = read_parameters(source.parameters or "{}")
    parameters = whole.get("parameters") or {}
    misplaced = [key for key in whole if key != "parameters" and (key.lower() in _JSON_KEYS or "__" in key)]
    misspelt = [key for key in parameters if key.lower() in _JSON_KEYS and not key.islower()]
    for key in [*misplaced, *misspelt]:
        advice = 'write {"parameters": {"config": ..., "STEP__KEY": ...}}, in lower case'
        source.remarks.append(Text(f"the JSON's '{key}' was not used; {advice}", "warning"))
    custom, usual = (str(parameters.get(key) or "").strip() for key in ("customconfig", "config"))
    name = custom or usual or getattr(source.config, "name", "")
    settings = {
        key.replace("__", "."): parse_document(value, key).value if isinstance(value, str) else value
        for key, value in parameters.items()
        if "." in key.replace("__", ".") and value != ""
    }
    return name, compatibility.fire_settings(name, parameters) | settings
