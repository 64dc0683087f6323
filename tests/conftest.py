import os
import subprocess
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from lvraster import LVIntervalRegressor
from lvraster.cli import main
from lvraster.loops import building, library
from sample_scenes.landscape import field_table, simulate
from tests.builders import NM, write_geotiff
from tests.servers import cloud_variables

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def no_real_cloud():
    """Without keys, cloud libraries would ask a cloud's metadata address. Nothing listens on this loopback port."""
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("AWS_", "GOOGLE_", "EARTHDATA_"))]:
            patch.delenv(name)
        for name, value in cloud_variables("127.0.0.1:9").items():
            patch.setenv(name, value)
        yield


@dataclass
class Outcome:
    status: int
    out: str
    err: str


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run a command in this process, in the test's own folder, and check its exit status."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        try:
            found = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            found = stop.code
        outcome = Outcome(found, *capsys.readouterr())
        assert outcome.status == status, outcome.err
        return outcome

    return run


@pytest.fixture(params=[*building.kinds_for(), "numpy"])
def each_kind_of_loop(request, monkeypatch):
    """Loops that did not compile fail the test. Only those that this processor cannot run are skipped."""
    if request.param != "numpy":
        assert building.library_of(request.param).exists(), "loops.c has not been compiled; install again"
        if not library.can_run(request.param):
            pytest.skip(f"this processor lacks {request.param}")
    monkeypatch.setenv("LVRASTER_LOOPS", request.param)
    library.kind_in_use.cache_clear()
    assert library.kind_in_use() == request.param
    yield
    library.kind_in_use.cache_clear()


@pytest.fixture
def in_qgis(tmp_path):
    """Run a program in Debian's QGIS, with no screen, and give what it prints."""
    python, variables = "/usr/bin/python3", {"QT_QPA_PLATFORM": "offscreen", "HOME": str(tmp_path), "LANG": "C.UTF-8"}
    if not os.access(python, os.X_OK) or subprocess.call([python, "-c", "import qgis"], env=variables):
        pytest.skip("QGIS is not installed")

    def in_qgis(program, *arguments, **more):
        # QGIS may crash as Python takes its objects apart.
        command = [python, "-c", f"{program}\nimport os; sys.stdout.flush(); os._exit(0)", *arguments]
        done = subprocess.run(command, env=variables | more, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return in_qgis


@pytest.fixture(scope="session")
def reference_data():
    folder = os.environ.get("LVRASTER_REFERENCE_DATA")
    if not folder:
        pytest.skip("LVRASTER_REFERENCE_DATA is not set")
    return Path(folder).absolute()


@pytest.fixture(scope="session")
def table():
    return field_table(240, NM)


@pytest.fixture(scope="session")
def model(table):
    estimator = LVIntervalRegressor("pls", n_components=6)
    return estimator.fit(*table, wavelengths=NM, target_name="lma", unit="g/m2").model_


@pytest.fixture
def model_file(model, tmp_path):
    model.save(tmp_path / "lma.lvm")
    return tmp_path / "lma.lvm"


@pytest.fixture(scope="session")
def land():
    return simulate(30, 22, seed=2)


@pytest.fixture
def values(land):
    """(band, row, column) reflectance, NaN outside the swath."""
    return land.reflectance(NM).transpose(2, 0, 1).astype("f4")


@pytest.fixture
def scene(values, tmp_path):
    return write_geotiff(tmp_path / "scene.tif", values, NM)
