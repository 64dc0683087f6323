"""Which rows are not independent of each other."""

import numpy as np

from lvraster.errors import warn
from lvraster.fitting.independence import FEWEST_BANDS_FOR_TWINS
from lvraster.model.rows import group_codes, merged_groups
from lvraster.tables.table import PLOT_GROUP, Table


def keeping_twins_together(groups: np.ndarray, table: Table) -> np.ndarray:
    """Merge the groups that share a pixel or a plot. Each merged group takes its first label."""
    ties = [group_codes(groups, len(table))]
    if PLOT_GROUP in table.columns:
        ties.append(group_codes([label or row for row, label in enumerate(table.columns[PLOT_GROUP])], len(table)))
    # With few bands, two spectra may be the same by chance, unless they are a scene's.
    if table.spectra.shape[1] >= FEWEST_BANDS_FOR_TWINS or table.crs:
        ties.append(group_codes([hash(spectrum.tobytes()) for spectrum in table.spectra], len(table)))
    merged = merged_groups(*ties)
    count = merged.max() + 1
    if count <= ties[0].max():
        warn(f"Some groups share a pixel or a plot, and count as one: {ties[0].max() + 1} groups become {count}.")
    return groups[np.unique(merged, return_index=True)[1][merged]]


def suggest_groups(table: Table, target: str, y: np.ndarray) -> None:
    """Pixels of one plot repeat its label and its measurement. Taken as independent, they flatter a model."""
    for name, labels in table.columns.items():
        count = len(set(labels))
        if name != target and 5 <= count <= len(y) * 2 / 3 and len(set(zip(labels, y, strict=True))) == count:
            warn(
                f"The {len(y)} rows fall into {count} sets by {name}, each with one value of {target}. If those are "
                f"plots, pass --group {name}; otherwise skill is overstated and intervals are too narrow."
            )
            return
