"""Files and pictures: netCDF, tables, and drawing tools."""
