"""The `zonal` command."""

from argparse import Namespace

from lvraster.cli.console import progress_bar
from lvraster.derived.finished_maps import open_maps
from lvraster.derived.zones.means import table_of_means
from lvraster.derived.zones.polygons import read_zones
from lvraster.files.publishing import check_outputs
from lvraster.intervals.chances import limits_by_layer
from lvraster.storage.model_files import load_model
from lvraster.writers.zone_files import require_zones_name, write_zones


def zonal(arguments: Namespace) -> None:
    require_zones_name(output := arguments.output)
    check_outputs([output], overwrite=arguments.overwrite, inputs=[arguments.map, arguments.zones, arguments.model])
    with progress_bar("Averaging") as progress:
        (finished,) = open_maps([arguments.map])
        zones = read_zones(arguments.zones, arguments.layer, arguments.zones_crs, arguments.encoding)
        model = load_model(arguments.model)
        table = table_of_means(finished, zones, model, limits_by_layer(arguments.above), progress)
        write_zones(table, zones.shapes, zones.crs or finished.grid.crs, output)
    print(f"Means of {model.target.label}, with {100 * float(finished.provenance['level']):g} % intervals.")
    print(f"{output}: {len(table):,} zones, by the basis of their intervals:")
    for basis, count in table["basis"].value_counts().items():
        print(f"{count:>8,}  {basis}")
