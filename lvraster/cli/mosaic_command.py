"""The `mosaic` command."""

from argparse import Namespace

from lvraster.cli.console import progress_bar
from lvraster.derived.mosaic import mosaic as mosaic_of
from lvraster.derived.overlaps import describe_overlap, shows_agreement
from lvraster.mapping.datasets import write_map

_MOST_OVERLAPS = 10


def mosaic(arguments: Namespace) -> None:
    options = {name: getattr(arguments, name) for name in ("overwrite", "separate", "compress")}
    with progress_bar("Joining") as progress:
        layers = mosaic_of(arguments.maps, output_crs=arguments.output_crs)
        count = write_map(layers, arguments.output, progress=progress, **options)
    novel = f", {count.novel:,} of them novel" if count.novel else ""
    print(f"{arguments.output}: {count.mapped:,} of {count.total:,} pixels have values{novel}.")
    print(f"Each comes from {layers.attrs['mosaic_rule']}.")
    overlaps = sorted(layers.encoding["overlaps"], key=lambda overlap: (not overlap["disagree"], -overlap["novel"]))
    shown = max(_MOST_OVERLAPS, sum(not shows_agreement(overlap) for overlap in overlaps))
    for overlap in overlaps[:shown]:
        print(describe_overlap(overlap, layers.attrs))
    if overlaps[shown:]:
        print(f"The maps agree in {len(overlaps[shown:])} more overlaps, at most {overlaps[shown]['novel']:.0%} novel.")
