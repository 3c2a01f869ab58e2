# Makes the files beside it, with the programs that users make theirs with. Needs sf, haven and terra.
library(sf)
library(haven)

wells <- data.frame(depth = c(1.5, NA, 3), east = c(0, 10, 20), north = c(5, 15, 25))
points <- st_as_sf(wells, coords = c("east", "north"), crs = 5070)
saveRDS(points, "sf_points.rds")

square <- function(at, side) cbind(at + side * c(0, 1, 1, 0, 0), at + side * c(0, 0, 1, 1, 0))
shapes <- st_sfc(
  st_polygon(list(square(0, 4), square(1, 1))),
  st_multipolygon(list(list(square(5, 1)), list(square(7, 2)))),
  st_polygon(), st_point(c(1, 2)), st_linestring(square(0, 2)),
  st_geometrycollection(list(st_point(), st_polygon(list(square(0, 3))))),
  crs = 4326
)
areas <- st_sf(name = letters[1:6], outline = shapes, row.names = LETTERS[1:6])
coords <- cbind(east = 1:3, north = c(0.5, 1.5, 2.5))
flawed <- data.frame(a = 1:2, a = 3:4, check.names = FALSE)
flawed$nested <- data.frame(p = 1:2)
flawed$twice <- structure(1:2, levels = c("u", "u"), class = "factor")
save(areas, coords, flawed, file = "sf_workspace.RData")

survey <- data.frame(day = as.Date("2020-01-01") + 0:3, note = c("a", "", "b", "c"))
survey$soil <- labelled(c(2, 1, 2, 1), c(sand = 1, clay = 2))
survey$age <- labelled(c(30, -8, 41, 52), c(refused = -8))
survey$income <- c(10.5, tagged_na("a"), 0, -999)
write_dta(survey, "survey.dta")
survey$income <- labelled_spss(c(10.5, 97, 0, -999), na_values = 97)
write_sav(survey, "survey.sav")
saveRDS(read_sav("survey.sav", user_na = TRUE), "survey_from_spss.rds")
plain <- data.frame(day = survey$day, income = c(10.5, NA, 0, -999))
write_xpt(plain, "survey.xpt")
write_sas(plain, "survey.sas7bdat")

domain <- st_sfc(st_polygon(list(cbind(c(0, 2, 2, 0, 0), c(0, 0, 3, 3, 0)))))
save(domain, file = "boundary.rda")
depth <- terra::wrap(terra::rast(matrix(1:4, 2)))
save(depth, file = "packed_raster.rda")
