# A group of areas that has no data, and no link to an area with data, has no effect to estimate.
# mgcv would give it a column of the basis and then lose rank, so the group is left out.

drop_unlinked_areas <- function(problem) {
  scope <- new.env(parent = environment(problem$formula))
  for (position in seq_along(problem$smooths)) {
    spec <- problem$parts$smooth.spec[[position]]
    margins <- if (is.null(spec$margin)) list(spec) else spec$margin
    xt <- lapply(margins, linked_xt, problem = problem)
    if (identical(xt, lapply(margins, `[[`, "xt"))) next
    name <- paste0(".linked", position)
    scope[[name]] <- if (is.null(spec$margin)) xt[[1]] else xt
    old <- problem$smooths[[position]]
    problem$smooths[[position]]$xt <- as.name(name)
    problem$formula[[3]] <- replaced(problem$formula[[3]], old, problem$smooths[[position]])
  }
  if (length(scope) > 0) environment(problem$formula) <- scope
}

# Returns a margin's `xt` without the unlinked areas, and removes them from the problem's knots too.
linked_xt <- function(margin, problem) {
  xt <- margin$xt
  if (!inherits(margin, "mrf.smooth.spec") || !is.null(xt$penalty)) return(xt)
  nb <- if (is.null(xt$nb)) touching(xt$polys) else xt$nb
  areas <- names(nb)
  nb <- lapply(nb, function(near) if (is.numeric(near)) areas[near] else as.character(near))
  linked <- unique(as.character(problem$frame[[margin$term]]))
  while (length(more <- setdiff(unlist(nb[linked]), linked)) > 0) linked <- c(linked, more)
  if (all(areas %in% linked)) return(xt)
  kept <- intersect(levels(problem$knots[[margin$term]]), linked)
  problem$knots[[margin$term]] <- factor(kept, kept)
  problem$reader$areas[[margin$term]] <- kept
  xt$nb <- lapply(nb[kept], match, kept)
  xt$polys <- xt$polys[kept]
  xt
}

# Returns each area's neighbours: the areas whose polygons share a vertex with its polygon.
touching <- function(polys) {
  corners <- lapply(polys, function(p) unique(paste(p[, 1], p[, 2])[!is.na(p[, 1])]))
  owners <- split(rep(names(polys), lengths(corners)), unlist(corners))
  Map(function(own, area) setdiff(unlist(owners[own]), area), corners, names(polys))
}

# Returns an expression with every occurrence of `old` replaced by `new`.
replaced <- function(node, old, new) {
  if (identical(node, old)) return(new)
  if (is.call(node)) as.call(lapply(node, replaced, old, new)) else node
}
