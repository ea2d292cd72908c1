"""What a config of Gadgetron's asks of the node itself, and not of a chain: reports on noise scans, and a recording."""

from collections.abc import Iterator

from mrdnode.core import ChainError, Message, Text
from mrdnode.formats.mrd import wire
from mrdnode.node import compatibility
from mrdnode.node.server.noise_store import NoiseStore

_NOISE_FILE = "GadgetronNoiseCovarianceMatrix_"
_NO_RECORDING = "this node keeps no recordings; its operator turns them on with record_folder, or serve --record DIR"


def replies_to(config: Message, store: NoiseStore, records: bool) -> Iterator[Message]:
    """A config that is for nothing but a recording is refused by a node that makes none."""
    parts = _parts_of(config)
    for part in parts:
        if part.kind == "NoiseSummaryGadget":
            identity = part.properties.get("noise_file", "").removeprefix(_NOISE_FILE)
            yield wire.Dependency(store.summary(identity) or {"status": "failed"})
        elif part.kind == "DependencyQueryGadget":
            # Gadgetron 4.7.2 lists none either, since it looks in a folder that it no longer fills.
            yield wire.Dependency({part.properties.get("noise_dependency_attrib_name") or "NoiseDependencies": "Dummy"})
        elif part.kind == "IsmrmrdDumpGadget":
            if not records and len(parts) == 1:
                raise ChainError(f"the config only saves the scan, but {_NO_RECORDING}")
            yield (
                Text("the scan is recorded") if records else Text(f"the scan is not saved: {_NO_RECORDING}", "warning")
            )


def _parts_of(config: Message) -> list[compatibility.Part]:
    if isinstance(config, wire.ConfigName):
        return list(compatibility.every_part(compatibility.stock_parts(config.name)))
    text = config.text.lstrip("\ufeff \r\n\t") if isinstance(config, wire.ConfigText) else ""
    try:
        return list(compatibility.every_part(compatibility.parts_in(text.encode(), "config")))
    except ChainError:  # It is YAML; or its fault is reported with its chain's, once the scan is being recorded.
        return []
