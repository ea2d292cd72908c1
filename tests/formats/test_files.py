import h5py
import numpy as np
import pytest
from PIL import Image as Picture

from mrdnode.core import Acquisitions, MrdnodeError, Waveform
from mrdnode.formats.mrd.wire import HeaderXml
from mrdnode.formats.sinks import open_sink
from mrdnode.formats.sources import open_source
from support import phantoms
from support.commands import mrdnode
from support.scans import cartesian_scan, ismrmrd


def test_raw_data_pass_from_the_ismrmrd_package_through_us_and_back(tmp_path):
    scan = cartesian_scan((6, 8))
    scan.add(np.ones((3, 5)), np.arange(10).reshape(5, 2), position=(1, 2, 3))
    scan.add_waveform([[1, 2, 2**32 - 1]], 0, 0, 2500)
    with open_source(scan.save(tmp_path / "in.h5")) as source, open_sink(tmp_path / "out.h5") as write:
        for message in (HeaderXml(source.xml), *source.messages):
            write(message)
    with ismrmrd.Dataset(str(tmp_path / "out.h5"), mode="r") as file:
        assert file.read_xml_header() == scan.xml
        assert [file.read_acquisition(number).to_bytes() for number in range(7)] == [
            item.to_bytes() for item in scan.items[:7]
        ]
        assert np.array_equal(file.read_waveform(0).data, scan.items[7].data)


def test_the_bytes_decide_the_format_and_the_input_is_untouched(tmp_path):
    scan = cartesian_scan((6, 8))
    paths = [
        scan.save(tmp_path / "a.h5").rename(tmp_path / "hdf5.bin"),
        scan.save(tmp_path / "b").rename(tmp_path / "s.h5"),
    ]
    for path in paths:
        before = path.stat().st_mtime_ns
        with open_source(path) as source:
            assert np.array_equal(Acquisitions.join(list(source.messages)).data, [item.data for item in scan.items])
        assert path.stat().st_mtime_ns == before


def test_waveforms_of_a_file_are_merged_in_by_time(tmp_path):
    scan = cartesian_scan((2, 4))
    scan.items[1].acquisition_time_stamp = 10
    for stamp in (5, 20):
        scan.add_waveform([[0]], 0, stamp, 2500)
    with open_source(scan.save(tmp_path / "in.h5")) as source:
        assert [type(message) for message in source.messages] == [Acquisitions, Waveform, Acquisitions, Waveform]


def test_gadgetrons_images_are_read(data):
    with open_source(data / "not-raw" / "gadgetron-images.h5") as source:
        images = list(source.messages)
    with h5py.File(data / "not-raw" / "gadgetron-images.h5", "r") as file:
        (group,) = file.values()
        stored = [pixels for series in group.values() for pixels in series["data"]]
    assert len(images) == len(stored) > 0
    assert all(image.data.tobytes() == pixels.tobytes() for image, pixels in zip(images, stored, strict=True))


def test_a_failed_output_leaves_the_old_file_and_nothing_else(tmp_path):
    target = tmp_path / "out.h5"
    target.write_text("old")
    with pytest.raises(MrdnodeError, match="--force"), open_sink(target):
        pass
    with pytest.raises(KeyboardInterrupt), open_sink(target, force=True):
        raise KeyboardInterrupt
    assert list(tmp_path.iterdir()) == [target]
    assert target.read_text() == "old"


@pytest.mark.parametrize("ending", ["png", "gif"])
def test_a_picture_shows_the_image_the_right_way_round(tmp_path, ending):
    mrdnode("recon", cartesian_scan().save(tmp_path / "in.bin"), "-o", tmp_path / f"out.{ending}")
    with Picture.open(tmp_path / f"out.{ending}") as picture:
        assert picture.size == (32, 24)
        assert phantoms.correlation(picture.convert("L"), phantoms.picture((24, 32), 2)) > 0.999
