"""The `mosaic` command."""

from argparse import Namespace

from lvraster.cli.console import progress_bar
from lvraster.mapping.datasets import write_map
from lvraster.maps.mosaic import mosaic as mosaic_of


def mosaic(arguments: Namespace) -> None:
    options = {name: getattr(arguments, name) for name in ("overwrite", "separate", "compress")}
    with progress_bar("Joining") as progress:
        layers = mosaic_of(arguments.maps, output_crs=arguments.output_crs)
        count = write_map(layers, arguments.output, progress=progress, **options)
    novel = f", {count.novel:,} of them novel" if count.novel else ""
    print(f"{arguments.output}: {count.mapped:,} of {count.total:,} pixels have values{novel}.")
    print(f"Each comes from {layers.attrs['mosaic_rule']}.")
