"""Signatures, logins and keys: where they are sent, and that none is shown or stored."""

import re

import numpy as np
import pytest
import rasterio

from lvraster import LVRasterError, open_scene
from lvraster.storage import logins, stores
from tests.servers import SECRET, EarthdataServer


def test_a_signature_for_one_object_says_that_sidecars_are_not_read(run, server):
    server.signature = SECRET
    assert not run("info", f"{server.url}/tiled.tif?{SECRET}").err
    server.only = "/tiled.tif"
    (server.folder / "tiled.tif").touch()
    assert "is read without any sidecar" in run("info", f"{server.url}/tiled.tif?{SECRET}").err


def test_no_signature_reaches_a_message_a_map_or_a_ledger(run, server, tmp_path):
    server.signature = SECRET
    scenes = [f"{server.url}/{name}?{SECRET}" for name in ("tiled.tif", "line.img", "none.tif")]
    command = ["predict", *scenes, "-m", f"{server.url}/lma.lvm?{SECRET}", "-o", "maps"]
    said = run(*command, status=1)
    assert "2 done" in said.out
    assert "hush" not in said.out + said.err + repr(open_scene(scenes[0]).attrs)
    assert not [path for path in tmp_path.rglob("*") if path.is_file() and b"hush" in path.read_bytes()]
    with rasterio.open("maps/line_lma.tif") as dataset:
        assert dataset.tags()["input"] == f"{server.url}/line.img"
    assert "2 skipped" in run(*command, status=1).out


@pytest.mark.parametrize("login", ["token", "netrc", "none"])
def test_earthdata_as_imitated_here(folder, server, monkeypatch, tmp_path, login):
    server.signature = SECRET
    with EarthdataServer(server, token="t0ken", login="me:pa55") as archive:
        monkeypatch.setattr(logins, "_ARCHIVES", re.compile(re.escape(f"{archive.url}/")))
        monkeypatch.setattr(logins, "_LOGIN", f"{archive.url}/login/")
        monkeypatch.setenv("EARTHDATA_TOKEN", "t0ken" * (login == "token"))
        monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
        (tmp_path / "netrc").write_text("machine 127.0.0.1 login me password pa55" * (login == "netrc"))
        if login == "none":
            with pytest.raises(LVRasterError, match=r"needs an Earthdata login\. Set EARTHDATA_TOKEN"):
                open_scene(f"{archive.url}/line.img")
            return
        cube = open_scene(f"{archive.url}/line.img")
        server.signature = "renewed"
        np.testing.assert_array_equal(cube, open_scene(folder / "line.img"))
    assert server.authorizations == {None}


def test_a_login_in_netrc_goes_only_to_its_own_host(server, monkeypatch, tmp_path):
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    for name, entry in (("tiled.tif", "default"), ("cube.nc", "machine 127.0.0.1")):
        (tmp_path / "netrc").write_text(f"{entry} login a password b")
        server.authorizations.clear()
        open_scene(f"{server.url}/{name}")
        assert server.authorizations == {None if entry == "default" else "Basic YTpi"}


def test_with_no_keys_requests_would_go_unsigned(monkeypatch, tmp_path):
    """Nothing is sent here."""
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "GOOGLE_SKIP_SIGNATURE"):
        monkeypatch.delenv(name)
    monkeypatch.setenv("HOME", str(tmp_path))
    assert stores.s3_settings("b") == stores.gs_settings() == {"skip_signature": True}
    (tmp_path / ".aws").mkdir()
    (tmp_path / ".aws" / "credentials").write_text("[default]\naws_access_key_id = a\naws_secret_access_key = b%")
    assert stores.s3_settings("b") == {"access_key_id": "a", "secret_access_key": "b%"}


def test_no_secret_escapes_by_a_space_an_at_sign_or_an_error(run, server, model_file, tmp_path):
    server.signature = SECRET
    scene = f"{server.url.replace('//', '//me:p@hush@')}/large tiles.tif?{SECRET}"
    command = ["predict", scene, "-m", model_file, "-o"]
    said = [run(*command, "good"), run(*command, "bad", "--mask", scene, status=1), run(*command, "x", scene, status=2)]
    assert not [outcome for outcome in said if "hush" in outcome.out + outcome.err]
    assert not [path for path in tmp_path.rglob("*") if path.is_file() and b"hush" in path.read_bytes()]
    assert (tmp_path / "good" / f"large_tiles_{model_file.stem}.tif").exists()
