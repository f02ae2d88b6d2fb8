import json
import zipfile
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from scipy import sparse

from distributed_sa import RunFolderError, Status
from distributed_sa.runs.archive import Archive, write_archive
from distributed_sa.runs.files import FORMAT_VERSION, DamagedFile


@dataclass(frozen=True)
class Part:
    size: int


@dataclass(frozen=True)
class Whole:
    parts: tuple[Part, ...]
    status: Status | None
    anything: object


def through(path, value, kind=None):
    write_archive(path / "a.zip", {"value": value})
    return Archive(path / "a.zip").read("value", kind)


@settings(derandomize=True, max_examples=60, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    arrays.arrays(
        st.sampled_from(["f8", "f4", "i8", "u1", "?"]), arrays.array_shapes(min_dims=0, min_side=0)
    ),
    st.sampled_from([np.asarray, np.transpose, np.flip, lambda a: np.atleast_1d(a)[..., ::2]]),
)
def test_arrays_keep_their_bits_and_layout(tmp_path, array, view):
    array = np.asarray(view(array))
    back = through(tmp_path, array)
    assert (back.tobytes(), back.shape, back.dtype) == (array.tobytes(), array.shape, array.dtype)
    assert back.strides == array.strides or array.size == 0
    assert back.flags.writeable


def test_values_keep_their_types(tmp_path):
    plain = (None, True, 2**100, -0.0, float("inf"), float("nan"), "é\udcff", [1], {(1, 2): np.float64(0.1)})
    value = Whole((Part(1), Part(2)), Status.STALLED, plain)
    assert repr(through(tmp_path, value, Whole)) == repr(value)
    matrix = sparse.csr_array(np.triu(np.arange(9.0).reshape(3, 3)))
    np.testing.assert_array_equal(through(tmp_path, matrix).toarray(), matrix.toarray())


def test_a_class_may_be_renamed_and_gain_a_field_with_a_default(tmp_path):
    @dataclass
    class Later:
        size: int
        defaulted: int = 7

    assert through(tmp_path, Part(1), Later) == Later(1, 7)


def test_no_field_is_dropped_or_made_up(tmp_path):
    @dataclass
    class Renamed:
        length: int = 0

    @dataclass
    class Regrouped:
        parts: tuple[Renamed, ...]
        status: Status | None
        anything: object

    @dataclass
    class Grown:
        size: int
        weight: int

    with pytest.raises(RunFolderError, match="its Renamed has the unknown field 'size'"):
        through(tmp_path, Whole((Part(1),), None, 0), Regrouped)
    with pytest.raises(RunFolderError, match="its Grown lacks the field 'weight'"):
        through(tmp_path, Part(1), Grown)


def test_plain_data_needs_no_class(tmp_path):
    write_archive(tmp_path / "a.zip", {"value": Whole((Part(1),), Status.STALLED, {"a": [Part(2)]})})
    plain = {"parts": ({"size": 1},), "status": "stalled", "anything": {"a": [{"size": 2}]}}
    assert repr(Archive(tmp_path / "a.zip").read_plain("value")) == repr(plain)


def test_nothing_is_pickled_and_a_file_cannot_name_a_class(tmp_path):
    for value in (print, np.array([object()])):
        with pytest.raises(TypeError, match="can't hold"):
            through(tmp_path, value)
    with pytest.raises(DamagedFile, match="holds a Part where none is expected"):
        through(tmp_path, Part(1))
    with zipfile.ZipFile(tmp_path / "a.zip") as archive:
        assert archive.namelist() == ["document.json", "arrays.bin"]
        assert json.loads(archive.read("document.json"))["format_version"] == FORMAT_VERSION


def test_no_flipped_byte_gives_a_wrong_value(tmp_path):
    value = Whole((Part(1),), None, (0.5, np.float64(0.25)))
    through(tmp_path, value, Whole)
    whole = (tmp_path / "a.zip").read_bytes()
    for at in range(len(whole)):
        (tmp_path / "a.zip").write_bytes(whole[:at] + bytes([whole[at] ^ 4]) + whole[at + 1 :])
        try:
            back = Archive(tmp_path / "a.zip").read("value", Whole)
        except DamagedFile:
            continue
        assert back == value
