"""Building the loops, and the numbers of those for processors other than this one."""

import shutil
import subprocess
import sys

import numpy as np
import pytest
from scipy.special import gammainc

from lvraster.loops import building, library
from tests.builders import ROOT


@pytest.mark.skipif(building.NATIVE != "x86_64-linux", reason="the emulator is for Linux")
@pytest.mark.parametrize(
    ("target", "flags", "emulator"),
    [
        ("aarch64-linux-musl", [], ["qemu-aarch64"]),
        # The tiles of AVX-512, which the compiler makes of smaller vectors, so that any processor can check them.
        ("x86_64-linux-musl", ["-D__AVX512F__"], []),
    ],
    ids=["neon", "avx512-tiles"],
)
def test_the_numbers_of_other_processors(tmp_path, target, flags, emulator):
    if not all(map(shutil.which, emulator)):
        pytest.skip("qemu-user is not installed")
    source = ["-I", building.SOURCE.parent, ROOT / "tests" / "loops_driver.c", "-o", tmp_path / "driver"]
    subprocess.run(
        [sys.executable, "-m", "ziglang", "cc", "-target", target, *building.FLAGS, *flags, *source], check=True
    )
    rng = np.random.default_rng(0)
    values, (mean, weights, *axes) = rng.random((19, 77), "f4"), rng.random((14, 19), "f4")
    values[3, 5], axes = -9, np.array(axes)
    given = b"".join(array.tobytes() for array in (values, mean, weights, library.grouped(axes)))
    done = subprocess.run([*emulator, tmp_path / "driver"], input=given, capture_output=True, check=True)
    expected = []
    for spectra in (values, values.reshape(77, 19).T):
        centred = 2 * np.where(spectra < 0, np.nan, spectra).astype(float) - mean[:, None]
        expected += [*axes @ centred, weights @ centred**2, np.sum(centred**2, axis=0)]
    squares = np.abs(axes[:11].astype(float) @ values)
    expected += [-weights[:11] @ gammainc(2, np.sqrt(squares)), squares.min(axis=0)]
    np.testing.assert_allclose(np.frombuffer(done.stdout, "f4").reshape(-1, 77), expected, rtol=1e-5, atol=2e-6)


@pytest.fixture
def source_copy(tmp_path, monkeypatch):
    monkeypatch.setattr(building, "SOURCE", building.Path(shutil.copy(building.SOURCE, tmp_path)))
    return building.SOURCE


def test_ziglang_builds_libraries_that_load(source_copy):
    assert all(library.ctypes.CDLL(str(path)).matern_sums for path in building.build(building.zig()))


def test_c_that_does_not_compile_is_an_error_in_the_compilers_words(source_copy):
    source_copy.write_text("int broken(void) { return nonsense; }")
    with pytest.raises(OSError, match="nonsense"):
        building.build(building.zig())
    assert list(source_copy.parent.iterdir()) == [source_copy]


def test_the_version_tells_which_loops_are_in_use(run, each_kind_of_loop):
    assert f"loops: {library.kind_in_use()}," in run("--version").out


def test_a_kind_of_loop_that_does_not_exist_gets_one_line(run, monkeypatch):
    monkeypatch.setenv("LVRASTER_LOOPS", "AVX2")
    library.kind_in_use.cache_clear()
    assert "must be one of" in run("--version", status=1).err
