"""What a file is taken for, by its suffix in lower case."""

GEOTIFFS = (".tif", ".tiff")
MAPS = (*GEOTIFFS, ".nc")
HDF5 = (".he5", ".h5", ".hdf5")
# These describe themselves. Flat data, which needs a header, may bear any name, but mostly has one of the second kind.
SCENES = (*MAPS, ".nc4", *HDF5, ".jp2", ".vrt", ".zip")
FLAT_DATA = ("", ".img", ".dat", ".bin", ".bil", ".bip", ".bsq", ".raw", ".sli", ".envi", ".rfl", ".gz")

WORKBOOKS = (".xlsx", ".xlsm")
TEXT_TABLES = (".csv", ".tsv", ".tab", ".txt")
TABLES = (*TEXT_TABLES, ".xls", *WORKBOOKS)

# These keep one column as the features' ids.
DATABASES = (".gpkg", ".sqlite", ".gdb")
GEOJSON = (".geojson", ".json")
VECTORS = (*GEOJSON, ".shp", ".fgb", ".kml", ".kmz", ".gml", ".gpx", *DATABASES)
# GDAL finds rasters in some of the others.
USUAL_VECTORS = (".gpkg", ".geojson", ".shp")

# What GDAL and ENVI look for beside a raster, and the lists of wavelengths that converters leave there.
PLACINGS = (".prj", ".tfw", ".tifw", ".wld", ".j2w")
SIDECARS = (".hdr", ".aux.xml", ".msk", *PLACINGS)
BAND_LISTS = (".wvl", ".wl", ".spc")
# Whatever else lies among scenes, and holds neither pixels nor spectra.
NOT_DATA = (
    *(suffix for suffix in (*SIDECARS, *BAND_LISTS, *VECTORS) if suffix != ".hdr"),
    *(".xml", ".ovr", ".qml", ".qlr", ".qgz", ".qgs", ".sta", ".enp", ".yml", ".yaml", ".dmrpp", ".log", ".ini", ".db"),
    *(".md5", ".sha", ".sha1", ".sha256", ".sha512", ".pdf", ".htm", ".html", ".png", ".jpg", ".jpeg"),
    *(".shx", ".dbf", ".cpg", ".lvm"),
)
