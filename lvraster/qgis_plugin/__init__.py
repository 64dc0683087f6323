"""The QGIS plugin, which `lvraster qgis` copies into a profile.

It runs in QGIS's own Python, 3.9 or later, so it imports nothing else of lvraster and only calls its executable.
"""


def classFactory(iface: object) -> object:
    from .provider import Plugin

    return Plugin()
