# Makes the rasters beside it with terra. table.tif is from GDAL 3.12, which keeps the attribute
# table inside it, and table_beside.tif is the same from GDAL 3.6, which keeps it in the .aux.xml.
library(terra)
blank <- rast(nrows = 2, ncols = 3, xmin = 0, xmax = 1, ymin = 0, ymax = 1, crs = "")

z <- setValues(blank, c(-1, -0.5, 0, 0.5, 1, NA))
soil <- setValues(blank, factor(c("sand", "loam", "clay", "sand", NA, "loam")))
zone <- setValues(blank, factor(c("10", "2", "1", "3", "10", "2")))
writeRaster(setNames(c(z, soil, zone), c("z", "soil", "zone")), "stack.tif", datatype = "FLT4S", overwrite = TRUE)

# Codes beyond 255 go into an attribute table, here with two columns of names.
coded <- setValues(blank, c(410, 21, 11, 410, 11, 21))
levels(coded) <- data.frame(
  value = c(11, 21, 410), soil = c("fine", "fine", "coarse"), texture = c("clay", "loam", "sand")
)
writeRaster(coded, "table.tif", overwrite = TRUE)

writeRaster(setNames(z, "z"), "packed.tif", datatype = "INT2S", scale = 0.01, offset = 5, overwrite = TRUE)

# Two columns with the same names, and codes under a name of the user's.
years <- setValues(blank, c(1, 2, 3, 3, 2, 1))
levels(years) <- data.frame(
  code = 1:3, before = c("clay", "loam", "sand"), soil = c("sand", "clay", "loam")
)
activeCat(years) <- 2
writeRaster(years, "two_columns.tif", overwrite = TRUE)
