# One map in each form that its neighbours are saved in, and mgcv's fit when R reads that file back.
# Needs sf, sp and spdep 1.3-6 or later.
library(sf)
library(spdep)
library(mgcv)
set.seed(1)

n <- 40
sites <- st_multipoint(round(matrix(runif(2 * n, 0, 1e4), n)))
frame <- st_as_sfc(st_bbox(c(xmin = 0, ymin = 0, xmax = 1e4, ymax = 1e4)))
cells <- st_intersection(st_collection_extract(st_voronoi(st_sfc(sites), frame[[1]])), frame)
map <- st_sf(name = sprintf("A%02d", sample(n)), key = sample(n), geometry = cells, crs = 32633)
centres <- st_coordinates(st_centroid(st_geometry(map)))

# In an order that is neither the map's, nor that of the names or the keys.
d <- data.frame(st_drop_geometry(map), row = 1:n, east = centres[, 1], north = centres[, 2])
d <- d[sample(rep(1:n, 2)), ]
field <- sin(d$east / 2000) + cos(d$north / 2000)
d$z <- 0.7 * field + rnorm(2 * n, 0, 0.5)
d$v <- 0.5 * d$z + 2 * field + rnorm(2 * n, 0, 0.3)
d$other <- sample(n)[d$row]
write.csv(d, "data.csv", row.names = FALSE)

plain <- poly2nb(map)
named <- structure(plain, names = map$name)
by_name <- poly2nb(map, row.names = map$name)
by_key <- poly2nb(map, row.names = map$key)
saveRDS(named, "names.rds")
saveRDS(structure(by_key, names = map$name), "names_and_region_id.rds")
saveRDS(by_name, "region_id.rds")
saveRDS(nb2listw(by_name), "listw.rds")
saveRDS(nb2mat(by_name, style = "B"), "matrix.rds")
saveRDS(plain, "positions.rds")
saveRDS(map, "sf.rds")
saveRDS(as_Spatial(map), "sp.rds")
write.nb.gal(by_key, "keyed.gal", oldstyle = FALSE, shpfile = "map", ind = "key")
write.nb.gal(plain, "positions.gal")
write.sn2gwt(listw2sn(nb2listw(plain)), "keyed.gwt", shpfile = "map", ind = "row")
nb2INLA("positions.graph", plain)
unlink("layers.gpkg")
st_write(st_centroid(map), "layers.gpkg", "towns")
st_write(map, "layers.gpkg", "areas")
st_write(st_sf(st_drop_geometry(map), geometry = rev(map$geometry)), "layers.gpkg", "others")

d <- read.csv("data.csv")
answer <- function(file, nb, column, ids = attr(nb, "region.id")) {
  nb <- structure(unclass(nb), names = ids)
  d$area <- factor(d[[column]], ids)
  m <- gam(v ~ z + s(area, bs = "mrf", xt = list(nb = nb)), data = d, method = "REML")
  data.frame(file, column, estimate = coef(m)[["z"]], edf = sum(m$edf))
}
of_map <- function(file, map) answer(file, poly2nb(map), "name", map$name)
graph <- lapply(strsplit(readLines("positions.graph")[-1], " "), function(x) as.integer(x[-(1:2)]))
row <- 1:n
write.csv(row.names = FALSE, file = "answers.csv", rbind(
  answer("names.rds", nb <- readRDS("names.rds"), "name", names(nb)),
  answer("names_and_region_id.rds", nb <- readRDS("names_and_region_id.rds"), "name", names(nb)),
  answer("region_id.rds", readRDS("region_id.rds"), "name"),
  answer("listw.rds", readRDS("listw.rds")$neighbours, "name"),
  answer("matrix.rds", mat2listw(readRDS("matrix.rds"), style = "B")$neighbours, "name"),
  answer("positions.rds", readRDS("positions.rds"), "row"),
  answer("keyed.gal", read.gal("keyed.gal", override.id = TRUE), "key"),
  answer("positions.gal", read.gal("positions.gal"), "row"),
  answer("keyed.gwt", read.gwt2nb("keyed.gwt", region.id = row), "row"),
  answer("positions.graph", graph, "row", row),
  of_map("sf.rds", readRDS("sf.rds")),
  of_map("sp.rds", readRDS("sp.rds")),
  of_map("layers.gpkg$areas", st_read("layers.gpkg", "areas")),
  of_map("layers.gpkg$others", st_read("layers.gpkg", "others"))
))

# Rows of four squares, with a gap before the third, in the CRS's own unit.
with_gap <- function(gap, crs, side, west = 0) {
  box <- function(i, j) {
    st_as_sfc(st_bbox(c(
      xmin = west + side * i + gap * (i == 2), ymin = side * j,
      xmax = west + side * (i + 1), ymax = side * (j + 1)
    )))[[1]]
  }
  st_sfc(Map(box, rep(0:3, 2), rep(0:1, each = 4)), crs = crs)
}
gaps <- list(
  metres_near = with_gap(0.009, 32633, 100), metres_far = with_gap(0.011, 32633, 100),
  feet_near = with_gap(0.03, 2263, 100), feet_far = with_gap(0.04, 2263, 100),
  degrees_near = with_gap(5e-8, 4326, 0.01), degrees_far = with_gap(2e-7, 4326, 0.01),
  no_crs_near = with_gap(1e-9, NA_crs_, 1), no_crs_far = with_gap(1e-3, NA_crs_, 1)
)
save(list = names(gaps), file = "gaps.RData", envir = list2env(gaps))
sf_use_s2(FALSE) # with s2, poly2nb snaps no gap in degrees, whatever its `snap`
links <- sapply(gaps, function(map) sum(card(suppressWarnings(poly2nb(map)))))
write.csv(data.frame(map = names(gaps), links), "gaps.csv", row.names = FALSE)
