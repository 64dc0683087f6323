"""The `qgis` command, which installs the plugin."""

import json
import os
import shutil
import sys
import sysconfig
from argparse import Namespace
from pathlib import Path

from lvraster.errors import require
from lvraster.files.publishing import together, write_bytes
from lvraster.version import __version__

_SOURCE = Path(__file__).parents[1] / "qgis_plugin"
_METADATA = f"""[general]
name=lvraster
description=Hyperspectral maps with a calibrated prediction interval for every pixel
about=Runs the lvraster executable that installed it.
author=The lvraster developers
version={__version__}
qgisMinimumVersion=3.22
qgisMaximumVersion=4.99
hasProcessingProvider=yes
"""


def qgis(arguments: Namespace) -> None:
    # A Python that is told to run a module would look first in QGIS's folder, where the plugin has the same name.
    script = shutil.which("lvraster", path=sysconfig.get_path("scripts"))
    command = [script] if script else [sys.executable, "-P", "-m", "lvraster"]
    files = {source.name: source.read_bytes() for source in _SOURCE.glob("*.py")}
    files |= {"metadata.txt": _METADATA.encode(), "command.json": json.dumps(command).encode()}
    folders = [plugins / "lvraster" for plugins in ([arguments.plugins] if arguments.plugins else _plugin_folders())]
    with together():
        for folder in folders:
            require(
                (folder / "command.json").exists() or not any(folder.glob("*")),
                f"{folder} holds something other than this plugin. Move it, or name another folder with --plugins.",
            )
            for name, content in files.items():
                write_bytes(folder / name, content)
    print(*(f"Wrote {folder}" for folder in folders), sep="\n")
    print("Restart QGIS, and tick lvraster under Plugins > Manage and Install Plugins > Installed.")
    print("Its algorithms are then in the Processing toolbox.")


def _plugin_folders() -> list[Path]:
    """The default profile's folder of plugins, for each version of QGIS that has run here; or else for QGIS 3."""
    if custom := os.environ.get("QGIS_CUSTOM_CONFIG_PATH"):
        homes = [Path(custom)]
    else:
        by_system = {"win32": os.environ.get("APPDATA"), "darwin": Path.home() / "Library" / "Application Support"}
        data = Path(by_system.get(sys.platform) or os.environ.get("XDG_DATA_HOME") or Path.home() / ".local" / "share")
        homes = sorted(data.glob("QGIS/QGIS[34]")) or [data / "QGIS" / "QGIS3"]
    return [home / "profiles" / "default" / "python" / "plugins" for home in homes]
