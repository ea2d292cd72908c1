"""A protocol made ready to run: what the engines, the header and the truth all work from."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from mrdnode.core.standard import Array
from mrdnode.emulator.coils import CoilArray
from mrdnode.emulator.inference import infer_layout
from mrdnode.emulator.physiology import Physiology
from mrdnode.emulator.player import Played, Readout, play
from mrdnode.emulator.protocol import Protocol
from mrdnode.emulator.sequences.base import Layout
from mrdnode.emulator.sequences.pulseq import PulseqFile
from mrdnode.emulator.subjects.base import Lattice, Subject
from mrdnode.emulator.survey import survey_of

THIN_SLICE_MM = 20.0


class Setup:
    def __init__(self, protocol: Protocol, seed: int, note: Callable[[str], None]) -> None:
        self.protocol, self.seed = protocol, seed
        self.subject: Subject = protocol.subject.build()
        self.coils = CoilArray(protocol.receiver, self.subject.half_size_mm)
        self.axes = protocol.placement.axes
        self.centre_mm = np.array(protocol.placement.centre_mm, float)
        sequence = protocol.sequence
        name = str(sequence.file) if isinstance(sequence, PulseqFile) else "the sequence"
        self.survey = survey_of(self.timeline(self.new_physiology()), protocol.scanner, name)
        self.layouts: list[Layout] = (
            [infer_layout(self.survey, sequence.fov_mm(), note)]
            if isinstance(sequence, PulseqFile)
            else sequence.layouts()
        )
        shifts_hz = [protocol.scanner.offset_hz(species.ppm) for species in self.subject.species]
        self.offsets_hz = np.array(shifts_hz) + protocol.imperfections.b0_offset_hz

    def new_physiology(self) -> Physiology:
        return Physiology(self.protocol.physiology, self.seed, self.protocol.sequence.has_mask)

    def timeline(self, physiology: Physiology) -> Iterator[Played]:
        return play(self.protocol.sequence.blocks(self.protocol.scanner, self.seed), self.protocol.scanner, physiology)

    def layout(self, readout: Readout) -> Layout:
        return self.layouts[readout.view.encoding]

    def view_axes(self, readout: Readout) -> Array:
        """Rows: read, phase and slice direction in patient coordinates."""
        return np.asarray(readout.view.axes @ self.axes)

    def slice_offset_mm(self, readout: Readout) -> Array:
        """From the centre of the field of view to that of the readout's slice, on the gradient axes."""
        slab = readout.excitation and readout.excitation.slab
        return np.array(slab.normal) * slab.centre_mm if slab else np.zeros(3)

    def position_mm(self, readout: Readout) -> Array:
        return np.asarray(self.centre_mm + self.slice_offset_mm(readout) @ self.axes)

    def is_thin(self, readout: Readout) -> bool:
        """Whether the subject can be taken not to change across the readout's slice."""
        slab = readout.excitation and readout.excitation.slab
        across = slab and abs(readout.view.axes[2] @ slab.normal) > 0.999 and slab.thickness_mm <= THIN_SLICE_MM
        return bool(across) and self.layout(readout).recon.shape[0] == 1

    def gain_per_mm3(self, readout: Readout) -> float:
        """The receiver's gain, at which a unitary transform gives the magnetisation."""
        recon = self.layout(readout).recon
        return 1 / (math.prod(recon.voxel_mm) * math.sqrt(math.prod(recon.shape)))

    def motion_factors(self, readout: Readout) -> Array:
        """Per species: what diffusion and flow have done to the signal by the echo."""
        species = self.subject.species
        if not any(each.diffusion_mm2_per_s or any(each.velocity_mm_per_s) for each in species):
            return np.ones(len(species))
        b_value, phase = readout.motion_encoding
        return np.exp(
            [1j * phase @ self.axes @ each.velocity_mm_per_s - b_value * each.diffusion_mm2_per_s for each in species]
        )

    def delay_error_per_m(self, readout: Readout) -> Array:
        return np.asarray(-readout.gradient_hz_per_m * self.protocol.imperfections.gradient_delay_us * 1e-6)

    def lattice(self, centre_mm: Array, axes: Array, spacing_mm: Sequence[float], half_depth_mm: float) -> Lattice:
        """Cells over all of the subject, since what is outside the field of view aliases into it."""
        reach_mm = np.abs(axes) @ self.subject.half_size_mm + np.abs(axes @ centre_mm)
        reach_mm[2] = min(reach_mm[2], half_depth_mm)
        cells = 2 * np.ceil(reach_mm / spacing_mm).astype(int) + 1
        return Lattice(tuple(cells[::-1].tolist()), np.array(spacing_mm, float), centre_mm, axes)
