"""Which image each readout of a Pulseq scan belongs to. Without labels, the scanner merely counts the readouts."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from mrdnode.core import Acquisitions
from mrdnode.core.standard import Array
from mrdnode.emulator.player import PHASE_CORRECTION, Readout
from mrdnode.emulator.pulseq.plan import plan_of

_LABELS = {"slice": "SLC", "contrast": "ECO", "phase": "PHS", "repetition": "REP", "set": "SET"}


class ImageCounters:
    """By the file's labels; or else by its slice pulses, its echo times and the paths that it repeats."""

    def __init__(self, readouts: Iterable[Readout], fov_mm: Array | None) -> None:
        numbers, lengths, lines = [], [], set()

        def noted(readout: Readout) -> Readout:
            numbers.append(readout.number)
            lengths.append(len(readout.k_per_m))
            lines.add(readout.labels.get("LIN", 0))
            return readout

        plan = plan_of(map(noted, readouts), fov_mm, False, lambda text: None)
        self._lengths, self._ends, self._labels_lines = lengths, np.cumsum(lengths), len(lines) > 1
        self._values = np.zeros((len(numbers), len(_LABELS)), int)  # [readout, counter]
        labels = [plan.places[number].labels if number in plan.places else {} for number in numbers]
        for row in reversed(range(len(numbers))):
            leads_a_train = labels[row].get(PHASE_CORRECTION) and row + 1 < len(numbers)
            own = [labels[row].get(label, 0) for label in _LABELS.values()]
            self._values[row] = self._values[row + 1] if leads_a_train else own
        self._varied = {name for name, own in zip(_LABELS, self._values.T, strict=True) if own.any()}
        self._seen = Counter[tuple[int, ...]]()

    def header_changes(self) -> dict[str, Any]:
        """As for `--header`."""
        highest = zip(_LABELS, self._values.max(axis=0, initial=0).tolist(), strict=True)
        return {f"encoding.encodingLimits.{name}.maximum": value for name, value in highest if value}

    def counted(self, block: Acquisitions, first_sample: int) -> Acquisitions:
        """Readouts are matched by their samples, since the scanner stores a long one in pieces, as sets."""
        samples = block.data.shape[2]
        rows = np.searchsorted(self._ends, first_sample + samples * np.arange(len(block)), side="right")
        values, in_pieces = self._values[rows], self._lengths[rows[0]] > samples
        changed = [name for name in _LABELS if name in self._varied or (name == "set" and in_pieces)]
        block = block.relabelled(**{name: own for name, own in zip(_LABELS, values.T, strict=True) if name in changed})
        if changed and not self._labels_lines:
            for row, image in enumerate(map(tuple, values.tolist())):
                block.idx["kspace_encode_step_1"][row] = self._seen[image] % 2**16
                self._seen[image] += 1
        return block
