"""Turbo spin echo."""

from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np

from mrdnode.core import Calibration, Flag, Gadget, PhaseCorrection, Readouts, Scan
from mrdnode.core.standard import Array
from mrdnode.toolbox.cartesian.epi import phase_lead
from mrdnode.toolbox.fourier import to_image, to_kspace

Lines = Readouts | Calibration | PhaseCorrection


class CorrectEchoTrain(Gadget):
    """Give the echoes of a turbo spin echo train one phase, by each slice's train without phase encoding.

    `segment` counts the echoes, and each is aligned with the first by a phase that is linear along the readout.
    Other scans pass.
    """

    def process(self, blocks: Iterator[Lines], scan: Scan) -> Iterator[Lines]:
        trains: dict[tuple[int, ...], dict[int, Array]] = defaultdict(dict)  # the latest echo of each segment
        echoes = Counter[tuple[int, ...]]()  # how many each train has
        both_ways = False  # Then it is EPI, whose segments count the two directions.
        for block in blocks:
            is_train = isinstance(block, PhaseCorrection)
            both_ways |= is_train and bool(block.flagged(Flag.REVERSE).any())
            if both_ways or not (is_train or trains) or scan.sampling(block.encoding_number).kind != "cartesian":
                yield block
                continue
            for part in block.runs(block.idx["slice"], block.idx["contrast"], block.idx["segment"]):
                index, contrast, echo = part.idx[["slice", "contrast", "segment"]][0].item()
                key = (part.encoding_number, index, contrast)
                if is_train:
                    trains[key][echo] = part.data[-1]
                    echoes[key] += len(part)
                    yield part
                    continue
                if key not in trains and echo in trains.get(first := (part.encoding_number, index, 0), {}):
                    key = first  # One train may run through the echoes of all contrasts.
                yield _aligned(part, echo, trains.get(key, {}), scan) if echoes[key] > 1 else part


def _aligned(lines: Lines, echo: int, train: dict[int, Array], scan: Scan) -> Lines:
    if echo == min(train):
        return lines
    if echo not in train or not train[echo].shape == train[min(train)].shape == lines.data.shape[1:]:
        scan.warn("the phase-correction train does not cover every segment, so some echoes keep their own phase")
        return lines
    scan.note("the echoes of each train are aligned in phase by the phase-correction train")
    turn = np.exp(-1j * phase_lead(train[echo], train[min(train)])).astype(np.complex64)
    return lines.edited(to_kspace(to_image(lines.data, [2]) * turn, [2]))
