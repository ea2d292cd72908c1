import numpy as np
import pytest

from mrdnode.core.encoding import read_encoding
from mrdnode.core.errors import DataError
from mrdnode.formats.mrd.header import read_header
from mrdnode.formats.unstated import no_field_of_view, still_open
from mrdnode.formats.vendors.facts import Facts, readouts
from mrdnode.formats.vendors.side_files import side_file


def test_a_side_file_is_found_in_any_letter_case(tmp_path):
    (tmp_path / "SCAN.List").touch()
    assert side_file(tmp_path / "scan.data", "scan.list", "its lines").samefile(tmp_path / "SCAN.List")
    with pytest.raises(DataError, match="needs acqp beside it, which holds its sizes"):
        side_file(tmp_path / "fid", "acqp", "its sizes")


def test_facts_make_a_header_that_needs_no_repair():
    step = "kspace_encode_step_1"
    facts = Facts(
        vendor="Bruker",
        matrix=(32, 24, 1),
        encoded_matrix=(64, 24, 1),
        fov_mm=(40, 30, 2),
        counts={step: 18},
        centres={step: 6},
        user={"nucleus": "31P"},
    )
    header, repairs = read_header(facts.xml())
    encoding = read_encoding(header, 0)
    assert (repairs, encoding.encoded.fov_mm, encoding.limits[step]) == (None, (2, 30, 80), (0, 17, 6))


def test_readouts_take_fields_and_counters_by_name():
    block = readouts(np.ones((2, 3, 4)), 10, slice=[5, 6], center_sample=1)
    assert (block.idx["slice"].tolist(), block.numbers.tolist()) == ([5, 6], [10, 11])
    assert block.headers[["center_sample", "active_channels", "number_of_samples"]][1].item() == (1, 3, 4)


def test_a_warning_goes_once_all_its_options_are_given():
    warning, keys = no_field_of_view("xy"), [f"encoding.0.reconSpace.fieldOfView_mm.{axis}" for axis in "xy"]
    assert "--header encoding.reconSpace.fieldOfView_mm.y=MM" in warning.text
    assert (still_open([warning], keys[:1]), still_open([warning], keys)) == ([warning], [])
