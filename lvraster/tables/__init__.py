"""Tables of spectra: delimited text, Excel workbooks and ENVI spectral libraries."""
