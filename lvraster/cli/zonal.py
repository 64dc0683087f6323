"""The `zonal` command."""

from argparse import Namespace

from lvraster.cli.console import progress_bar
from lvraster.maps.zones.means import write_zonal_means


def zonal(arguments: Namespace) -> None:
    files = (arguments.map, arguments.zones, arguments.model, arguments.output)
    options = {name: getattr(arguments, name) for name in ("layer", "zones_crs", "encoding", "overwrite")}
    with progress_bar("Averaging") as progress:
        table = write_zonal_means(*files, progress=progress, **options)
    print(f"{arguments.output}: {len(table):,} zones, by the basis of their intervals:")
    for basis, count in table["basis"].value_counts().items():
        print(f"{count:>8,}  {basis}")
