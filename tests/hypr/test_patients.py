"""Noise, a mask that moved, arms and motion: the picture is good and quiet, or it comes with a warning."""

import numpy as np
import pytest

import mrdnode
from support import phantoms
from support.angiography import ARMS, TORSO, Patient
from support.scans import pixels


def test_a_shifted_mask_is_fitted_and_noise_stays_noise():
    patient = Patient()
    scan = patient.scan(shift_px=(2, -1))
    result = scan.reconstruct("gated-hypr-dsa")
    assert patient.error(result) < 0.23
    assert patient.errors(result)[1] < 0.2
    assert patient.error(scan.reconstruct("gated-hypr-dsa", hypr__variant="iterative")) > 0.35
    assert "the mask was moved by 2.2 pixels" in " ".join(result.notes)
    assert float(result.series()[0].meta["ResidualOverNoise"]) == pytest.approx(1, abs=0.1)
    assert not result.warnings


@pytest.mark.parametrize(
    ("moved", "settings"),
    [({"stretch": (1, 0.95, 1)}, {}), ({"shift_px": (2, -1)}, {"subtract_mask__fit": False})],
    ids=["a deeper breath", "no fit"],
)
def test_a_mask_that_does_not_cancel_gets_a_warning(moved, settings):
    patient = Patient(beats=8)
    result = patient.scan(**moved).reconstruct("gated-hypr-dsa", **settings)
    assert patient.error(result) > 0.5
    assert "the mask moved too far" in " ".join(result.warnings)


def test_a_mask_of_nothing_but_noise_is_left_alone():
    scan = Patient(beats=6, body=[]).scan()
    fitted, plain = (scan.reconstruct("gated-hypr-dsa", subtract_mask__fit=fit) for fit in (True, False))
    assert np.array_equal(pixels(fitted), pixels(plain))
    assert not fitted.warnings


def test_arms_outside_the_field_of_view_are_fitted_or_named():
    patient = Patient(body=TORSO + ARMS, subtracted=False)
    scan = patient.scan()
    result = scan.reconstruct("gated-hypr")
    assert (patient.error(result) < 0.1, result.warnings) == (True, [])
    for streaked in (
        scan.reconstruct("gated-hypr", hypr__variant="iterative"),
        patient.scan(oversampling=1).reconstruct("gated-hypr"),
    ):
        assert patient.error(streaked) > 0.5
        assert "tissue outside the field of view" in " ".join(streaked.warnings)


@pytest.mark.parametrize("coils", [1, 4])
def test_noise_before_the_bolus_is_not_taken_for_tissue_that_folds_in(coils):
    scan = Patient(beats=6, coils=coils, noise=20, body=[], subtracted=False).scan()
    assert "outside the field of view" not in " ".join(scan.reconstruct("hypr").warnings)


@pytest.mark.parametrize("variant", ["subspace", "iterative"])
def test_a_dense_scene_that_moves_gets_a_warning(variant):
    class Restless(Patient):
        def parts(self, beat, phase):
            offset = np.random.default_rng(beat).uniform(-0.08, 0.08, 3)
            return [(tuple(centre + offset), *rest) for centre, *rest in super().parts(beat, phase)]

    patient = Restless(subtracted=False)
    result = patient.scan().reconstruct("gated-hypr", hypr__variant=variant)
    assert patient.error(result) > 0.25
    assert "too dense, or moves too much" in " ".join(result.warnings)


def test_complex_frames_keep_the_scale_and_a_threshold_clears_the_background():
    patient = Patient(beats=6, subtracted=False)
    scan = patient.scan()
    for readout in scan.items:
        readout.data[:] *= 1e-9 * np.exp(0.3j * (readout.idx.repetition - 2.5))
    result = scan.reconstruct("gated-hypr", hypr__complex=True, composite__threshold=0.15)
    images, background = pixels(result).squeeze(), pixels(result, 100).squeeze() == 0
    assert np.angle(images.sum(axis=(1, 2))) == pytest.approx(0.3 * (np.arange(6) - 2.5), abs=0.08)
    truth = phantoms.picture(patient.shape, patient.coils, patient.parts(3, 0), round_kspace=True)
    assert 1e9 * np.abs(images[3])[truth > 0.3].mean() == pytest.approx(truth[truth > 0.3].mean(), rel=0.05)
    assert background.any()
    assert not images[:, background].any()


@pytest.mark.slow
def test_real_perfusion_follows_the_left_ventricle_from_the_first_frame(data):
    result = mrdnode.reconstruct(data / "real" / "radial-perfusion.h5", "hypr")
    found, reference = (
        np.abs(series).squeeze()[:, 72:216, 72:216]
        for series in (pixels(result), np.load(data / "real" / "radial-perfusion.reference.npy"))
    )
    rise = reference[-1] - reference[0]
    curve, expected = (series[:, rise > 0.6 * rise.max()].mean(axis=1) / series.mean() for series in (found, reference))
    assert curve == pytest.approx(expected, rel=0.1)
    assert phantoms.correlation(found, reference) > 0.985
    assert not result.warnings
