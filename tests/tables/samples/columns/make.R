# Columns whose meaning is easily lost, saved by the programs that users save theirs with.
# Needs sf, haven, bit64 and arrow.
library(haven)
library(bit64)
library(sf)

cells <- as.integer64(c("617700169958293503", "617700169958293501", NA, "617700169958031359"))
saveRDS(data.frame(cell = cells, v = 1:4), "long.rds")
write.csv(data.frame(cell = cells, v = 1:4), "long.csv", row.names = FALSE)
arrow::write_parquet(data.frame(cell = cells, v = 1:4), "long.parquet")

file <- tempfile()
soil <- factor(c("sand", "clay", "sand"))
arrow::write_parquet(data.frame(x = c(1.5, NA, 3.5), n = 1:3, s = c("a", NA, "c"), soil), file)
saveRDS(as.data.frame(arrow::read_parquet(file)), "from_arrow.rds")

times <- data.frame(year = 2001:2003, month = c(492, 493, 505), quarter = 164:166)
attr(times$year, "format.stata") <- "%ty"
attr(times$month, "format.stata") <- "%tm"
attr(times$quarter, "format.stata") <- "%tq"
times$day <- as.Date("2021-03-01") + 0:2
times$midnight <- as.POSIXct(times$day)
write_dta(times, "times.dta")
write_sav(times, "times.sav")
write.csv(lapply(read_dta("times.dta"), as.numeric), "times.csv", row.names = FALSE)

wells <- data.frame(depth = c(1.5, NA, 3), note = c("c(1, 2)", "a", "b"), x = c(0, 1e5, -2.5), y = 5:7)
wells <- st_as_sf(wells, coords = c("x", "y"), crs = 5070)
wells$visits <- 4:6
write.csv(wells, "sf_points.csv", row.names = FALSE)
write.csv(wells, "sf_points_named_rows.csv")
write.csv(st_buffer(wells, 1, nQuadSegs = 8), "sf_polygons.csv", row.names = FALSE)
