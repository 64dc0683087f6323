"""Undoing, for a zone's mean, the blur of a map that was made with a moving window."""

import numpy as np
import shapely

from lvraster.errors import warn
from lvraster.maps.inputs import Piece
from lvraster.maps.zones.gathering import gather
from lvraster.scenes.metres import pixel_metres


def lost_over_edges(layers: Piece, outlines: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """What to add to each zone's mean over its mapped `pixels`, since the window has mixed in the ground beyond.

    It follows from the step between a rim inside the outline and one outside, and is exact for a long, sharp edge.
    """
    side = float(layers.provenance.get("window_m", 0))
    if not side:
        return np.zeros(outlines.size)
    width = max(side / float(np.sqrt(pixel_metres(layers.grid).prod())), 1)
    core, beyond = (shapely.buffer(outlines, sign * width / 2, join_style="mitre", mitre_limit=2) for sign in (-1, 1))
    if narrow := np.sum(shapely.is_empty(shapely.buffer(outlines, -0.49 * width)) & (pixels > 0)):
        warn(
            f"{narrow} zones are narrower than the map's window of {side:g} m, so their means include the ground "
            "around them. For those, map again with --window 0."
        )
    rims = np.concatenate([shapely.difference(outlines, core), shapely.difference(beyond, outlines)])
    found = gather(layers, rims, None, np.zeros(rims.size, int), None)
    (inside, outside), areas = found.means["prediction"].reshape(2, -1), found.pixels.reshape(2, -1)
    # Of a sharp step, this share crosses into each rim.
    crossed = (1 - 1 / width**2) / 4
    return np.nan_to_num(
        (inside - outside) * crossed / (1 - 2 * crossed) * areas.min(axis=0) / np.maximum(pixels, 1e-9)
    )
